"""Compares two snapshots and lists the paths that were added, removed or changed."""

from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace

from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.operations.diff.options import (
    FOR_BUCKETS,
    Change,
    DiffCounts,
    DiffOptions,
    DiffResult,
)
from cloudrestic.operations.shared_options import refuse_bucket_options
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList, split_subfolder
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.repository.trees.walk import check_depth, find_directory
from cloudrestic.runtime.job import Job


def diff(
    repo: Session, first: str, second: str, /, options: DiffOptions, *, metadata: bool
) -> DiffResult:
    """Compare two snapshots. With `metadata`, also list entries whose metadata alone changed."""
    refuse_bucket_options(options, FOR_BUCKETS)
    with repo.reading():
        listing, named = SnapshotList(repo), list(map(split_subfolder, (first, second)))
        source, target = (listing.find(name, options.filter) for name, _ in named)
        reader = BlobReader(repo, load_index(repo))
        old, new = (
            find_directory(reader, bytes.fromhex(snapshot.tree), folder)
            for snapshot, (_, folder) in zip((source, target), named, strict=True)
        )
        added, removed = _only_in(reader, new, old, repo.job), _only_in(reader, old, new, repo.job)
        changes = []
        for path, before, after in _pairs(reader, old, new, repo.job):
            if before and after:
                modifier = _modifier(before, after, metadata)
            else:
                modifier, node = ("+", after) if after else ("-", before)
                kind = {"file": "files", "dir": "dirs"}.get(node.type if node else "", "others")
                (added if after else removed)[kind] += 1
            changes += [Change(path, modifier)] if modifier else []
    return DiffResult(
        source=source,
        target=target,
        changes=tuple(changes),
        changed_files=sum("M" in change.modifier for change in changes),
        added=DiffCounts(**added),
        removed=DiffCounts(**removed),
    )


_Pair = tuple[bytes, Node | None, Node | None]


def _pairs(reader: BlobReader, old: bytes, new: bytes, job: Job) -> Iterator[_Pair]:
    """Yield each path with its old and new node, depth first, skipping identical subtrees."""

    def level(folder: bytes, *trees: bytes | None) -> Iterator[_Pair]:
        job.check()
        for before, after in reader.folders.pairs(*trees):
            if node := after or before:
                yield folder + node.name + b"/" * (node.type == "dir"), before, after

    stack = [level(b"/", old, new)]
    while stack:
        check_depth(len(stack))
        for path, before, after in stack[-1]:
            yield path, before, after
            trees = [
                node.subtree if node and node.type == "dir" else None for node in (before, after)
            ]
            if trees[0] != trees[1]:
                stack.append(level(path.removesuffix(b"/") + b"/", *trees))
                break
        else:
            stack.pop()


def _modifier(before: Node, after: Node, metadata: bool) -> str:
    before = replace(before, utc_offsets=after.utc_offsets)
    if before.type == after.type == "file" and before.content != after.content:
        return "M?" if replace(before, content=after.content) == after else "M"
    return "T" * (before.type != after.type) + "U" * (metadata and before != after)


def _only_in(reader: BlobReader, tree: bytes, other: bytes, job: Job) -> Counter[str]:
    """Count the blobs that `tree` needs and `other` does not."""
    needed, counts = NeededBlobs(reader, job), Counter[str]()
    needed.add_all(other)
    for type, id in needed.add(tree):
        counts["data_blobs" if type is BlobType.DATA else "tree_blobs"] += 1
        counts["bytes"] += reader.locate(type, id)[0].size
    return counts
