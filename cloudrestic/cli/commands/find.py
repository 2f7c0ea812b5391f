"""The `find` command, which searches snapshots for paths, blobs, trees or packs."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import click

from cloudrestic import DamageError, FindOptions, Match
from cloudrestic.cli import decorators, units
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.listing import long_line, mode_string
from cloudrestic.cli.shared_options import human_readable_flag, long_flag
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.format.tree import encode_tree
from cloudrestic.operations.find import Kind
from cloudrestic.runtime.options import SWITCH, DeclaredOptions, option
from cloudrestic.runtime.text import lossy_text, to_json

_ID_KINDS: tuple[Kind, ...] = ("blob", "tree", "pack")
_NOT_SHOWN = ("name", "extended_attributes", "generic_attributes", "device", "content", "subtree")


@dataclass(frozen=True, kw_only=True)
class IdFlags(DeclaredOptions):
    """The flags that search for IDs instead of paths."""

    blob: bool = option(False, SWITCH, "Treat the arguments as IDs of data blobs.")
    tree: bool = option(False, SWITCH, "Treat the arguments as IDs of trees.")
    pack: bool = option(False, SWITCH, "Treat the arguments as IDs of packs.")
    show_pack_id: bool = option(
        False, SWITCH, "When searching for IDs, also show the packs that hold each match."
    )


@decorators.command(example="-r s3://bucket/prefix find -l '*.csv' --oldest 2026-01-01")
@click.argument("patterns", nargs=-1, required=True)
@takes("options", FindOptions)
@takes("ids", IdFlags)
@long_flag
@human_readable_flag
def command(
    cli: Invocation,
    patterns: Sequence[str],
    options: FindOptions,
    ids: IdFlags,
    long: bool,
    human_readable: bool,
) -> None:
    """Find files in the snapshots, or find what uses a blob, a tree or a pack."""
    console = cli.console
    kinds = [kind for kind in _ID_KINDS if getattr(ids, kind)]
    if len(kinds) > 1:
        raise click.UsageError("give only one of --blob, --tree and --pack")
    options = dataclasses.replace(options, by=kinds[0]) if kinds else options
    damage: list[DamageError] = []

    def until_damage(matches: Iterator[Match]) -> Iterator[Match]:
        """Hold back the error, so that the output can be finished properly."""
        try:
            yield from matches
        except DamageError as error:
            damage.append(error)

    with cli.open() as repo, closing(repo.find(patterns, options)) as found:
        matches = until_damage(found)
        if console.json:
            _write_list(console, map(_object_json, matches) if kinds else _groups_json(matches))
        elif kinds:
            for match in matches:
                _show_object(console, match, ids.show_pack_id)
        else:
            _show_paths(console, matches, long, human_readable)
    if damage:
        raise damage[0]


def _show_paths(console: Console, matches: Iterable[Match], long: bool, is_human: bool) -> None:
    for number, (s, group) in enumerate(itertools.groupby(matches, lambda match: match.snapshot)):
        if number:
            console.info("")
        when = units.local_time(s.time_ns)
        console.info(f"Found matching entries in snapshot {s.short_id} from {when}")
        for m in group:
            console.result(
                long_line(m.path, m.node, is_human) if long and m.node else shown(m.path)
            )


def _is_tree(match: Match) -> bool:
    return match.node is None or match.node.type == "dir"


def _show_object(console: Console, match: Match, with_packs: bool) -> None:
    console.result(f"Found {'tree' if _is_tree(match) else 'blob'} {match.id}")
    console.result(f" ... {'path' if _is_tree(match) else 'in file'} {shown(match.path)}")
    if not _is_tree(match):
        console.result(f"     (tree {match.parent_tree})")
    when = units.local_time(match.snapshot.time_ns)
    console.result(f" ... in snapshot {match.snapshot.short_id} ({when})")
    for pack in match.packs if with_packs else ():
        console.result(f"Object belongs to pack {pack}")


def _object_json(match: Match) -> object:
    return {
        "object_type": "tree" if _is_tree(match) else "blob",
        "id": match.id,
        "path": lossy_text(match.path),
        **({} if _is_tree(match) else {"parent_tree": match.parent_tree}),
        "snapshot": match.snapshot.id,
        "time": format_time(match.snapshot.time_ns, match.snapshot.utc_offset),
    }


def _groups_json(matches: Iterable[Match]) -> Iterator[object]:
    for id, group in itertools.groupby(matches, lambda match: match.snapshot.id):
        found = []
        for path, node in ((match.path, match.node) for match in group if match.node):
            (stored,) = json.loads(encode_tree([node]))["nodes"]
            fields = {name: value for name, value in stored.items() if name not in _NOT_SHOWN}
            found.append(
                {"path": lossy_text(path), "permissions": mode_string(node.mode), **fields}
            )
        yield {"matches": found, "hits": len(found), "snapshot": id}


def _write_list(console: Console, documents: Iterator[object]) -> None:
    """Write one JSON list, holding only one item in memory at a time."""
    opening = b"["
    for document in documents:
        console.raw(opening + to_json(document).encode())
        opening = b","
    console.raw(b"[]\n" if opening == b"[" else b"]\n")
