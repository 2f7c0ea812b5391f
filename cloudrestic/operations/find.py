"""Searches snapshots for paths that match a pattern, or for the files that use a blob."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, get_args

from cloudrestic.errors import DamageError, InputError
from cloudrestic.files.patterns import Patterns
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.format.times import nanoseconds
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    SNAPSHOTS,
    filter_option,
)
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    expand_prefix,
)
from cloudrestic.repository.trees.walk import Fault, Leave, Visit, walk
from cloudrestic.runtime.options import (
    SWITCH,
    TIME,
    DeclaredOptions,
    ValueType,
    choice,
    option,
)

Kind = Literal["path", "blob", "tree", "pack"]

_ANY_TIME = ValueType("any time", TIME.check, TIME.unit)


@dataclass(frozen=True, kw_only=True)
class FindOptions(DeclaredOptions):
    """The options of `Repository.find`."""

    by: Kind = option(
        "path",
        choice(get_args(Kind)),
        "What to look for: path patterns, or blob, tree or pack IDs of at least 8 digits.",
        on_command_line="no",
    )
    ignore_case: bool = option(False, SWITCH, "Ignore upper and lower case.", flags="-i")
    oldest: datetime | None = option(
        None, _ANY_TIME, "Find only files modified at or after this time.", flags="-O"
    )
    newest: datetime | None = option(
        None, _ANY_TIME, "Find only files modified at or before this time.", flags="-N"
    )
    reverse: bool = option(False, SWITCH, "Search the oldest snapshot first.", flags="-R")
    snapshots: Sequence[Snapshot | str] = option(
        (), SNAPSHOTS, "Search only the named snapshots.", flags="-s --snapshot", metavar="ID"
    )
    filter: SnapshotFilter = filter_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.oldest and self.newest and nanoseconds(self.oldest) > nanoseconds(self.newest):
            raise InputError("`oldest` is after `newest`", "swap them")


@dataclass(frozen=True, kw_only=True)
class Match(Result):
    """One place in a snapshot that matches a search.

    Attributes:
        snapshot: The snapshot that contains the match.
        path: The absolute path of the file or directory in that snapshot.
        node: The entry's metadata, or None if the match is the snapshot's root.
        parent_tree: The ID of the tree that holds the entry, or None if the match is the snapshot's
            root.
        id: The ID of the blob or tree that matched. It is empty in a search by path.
        packs: The IDs of the packs that hold this blob or tree.
    """

    snapshot: Snapshot
    path: bytes
    node: Node | None
    parent_tree: str | None
    id: str = ""
    packs: tuple[str, ...] = ()


_Hits = Callable[[bytes, Node], Sequence[tuple[BlobType, bytes] | None]]
"""Returns one item for each match in a node: the blob, or None if the node itself matches."""


def find(repo: Session, patterns: Sequence[str], options: FindOptions) -> Iterator[Match]:
    """Yield the matches in each selected snapshot.

    `DamageError` is raised only after the last match, because this search is how a user learns
    which files a damaged blob belongs to.
    """
    if not patterns:
        raise InputError("there is nothing to look for", "give a pattern")
    job = repo.job
    with repo.reading():
        snapshots = choose(SnapshotList(repo), options.snapshots, options.filter, job)
        reader = BlobReader(repo, load_index(repo))
        if options.by == "path":
            hits, descend = _by_path(patterns, options)
        else:
            hits, descend = _by_id(patterns, options.by, reader), lambda path: True
        for snapshot in snapshots if options.reverse else reversed(snapshots):
            root = Node(name=b"", type="dir", subtree=bytes.fromhex(snapshot.tree))
            if options.by != "path":
                yield from _matches(snapshot, b"/", None, None, hits(b"/", root), reader.index)
            trees = [root.subtree]
            for step in walk(reader, bytes.fromhex(snapshot.tree), lambda p, _: descend(p)):
                job.check()
                if isinstance(step, Fault):
                    where = f"{shown(step.path)} in snapshot {snapshot.short_id}"
                    job.problem(f"cannot search {where}: {step.error}", step.path)
                elif isinstance(step, Leave):
                    trees.pop()
                elif isinstance(step, Visit):
                    yield from _matches(snapshot, *step, trees[-1], hits(*step), reader.index)
                    trees += [step.node.subtree] * (step.node.type == "dir" and descend(step.path))
    if job.problem_count:
        raise DamageError("some directories could not be searched", "run `cloudrestic check`")


def _matches(
    snapshot: Snapshot,
    path: bytes,
    node: Node | None,
    parent: bytes | None,
    blobs: Sequence[tuple[BlobType, bytes] | None],
    index: BlobIndex,
) -> Iterator[Match]:
    for blob in blobs:
        yield Match(
            snapshot=snapshot,
            path=path,
            node=node,
            parent_tree=parent.hex() if parent else None,
            id=blob[1].hex() if blob else "",
            packs=tuple(index.packs[p.pack].id for p in index.find(*blob)) if blob else (),
        )


def _by_path(
    patterns: Sequence[str], options: FindOptions
) -> tuple[_Hits, Callable[[bytes], bool]]:
    # In a search, a leading `!` is an ordinary character and does not negate the pattern.
    literal = (f"\\{pattern}" if pattern.startswith("!") else pattern for pattern in patterns)
    wanted = Patterns(literal, ignore_case=options.ignore_case)
    oldest = nanoseconds(options.oldest) if options.oldest else float("-inf")
    newest = nanoseconds(options.newest) if options.newest else float("inf")

    def hits(path: bytes, node: Node) -> list[None]:
        return [None] * (oldest <= node.mtime_ns <= newest and wanted.match(path))

    return hits, lambda path: wanted.match(path) or wanted.may_match_below(path)


def _by_id(names: Sequence[str], kind: Kind, reader: BlobReader) -> _Hits:
    index = reader.index
    for name in names:
        if not re.fullmatch("[0-9a-fA-F]{8,64}", name):
            raise InputError(f"{name!r} is not the ID of a {kind}", "give 8 to 64 hex digits")
    prefixes = tuple(name.lower() for name in names)
    if kind == "pack":
        ids = [pack.id for pack in index.packs]
        numbers = {index.number(expand_prefix(prefix, ids, "pack")) for prefix in prefixes}

    def is_wanted(type: BlobType, id: bytes) -> bool:
        if kind == "pack":
            return any(location.pack in numbers for location in index.find(type, id))
        return (type is BlobType.TREE) == (kind == "tree") and id.hex().startswith(prefixes)

    def hits(path: bytes, node: Node) -> list[tuple[BlobType, bytes]]:
        blobs = [(BlobType.DATA, id) for id in node.blob_ids()]
        blobs += [(BlobType.TREE, node.subtree)] if node.subtree else []
        with suppress(DamageError):  # The walk reports it.
            for shard in (
                reader.folders.shards(node.subtree) if node.subtree and kind != "blob" else ()
            ):
                blobs.append((BlobType.TREE, shard.tree))
        return [blob for blob in blobs if is_wanted(*blob)]

    return hits
