"""The `ls` command, which lists the files in a snapshot."""

import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import click

from cloudrestic import Node, Snapshot, SnapshotFilter
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.listing import long_line, mode_string
from cloudrestic.cli.shared_options import human_readable_flag, long_flag
from cloudrestic.format.snapshot import snapshot_fields
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.repository.snapshots import describe_snapshot, pinned
from cloudrestic.runtime.options import SWITCH, DeclaredOptions, choice, option
from cloudrestic.runtime.text import lossy_text, to_json

Item = tuple[bytes, Node]

_ORDERS: dict[str, Callable[[Item], Any]] = {
    "name": lambda item: 0,  # Trees are in that order already.
    "size": lambda item: item[1].size,
    "time": lambda item: item[1].mtime_ns,
    "mtime": lambda item: item[1].mtime_ns,
    "atime": lambda item: item[1].atime_ns,
    "ctime": lambda item: item[1].ctime_ns,
    "extension": lambda item: item[1].name.rpartition(b".")[1:] if b"." in item[1].name else (),
}


@dataclass(frozen=True, kw_only=True)
class ListFlags(DeclaredOptions):
    """The flags that say what `ls` lists, and in which order and format."""

    recursive: bool = option(False, SWITCH, "Also list everything below FOLDERS.")
    ncdu: bool = option(False, SWITCH, "Print the format that `ncdu -f -` reads.")
    sort: str = option("name", choice(_ORDERS), "Sort the files by this property.", flags="-s")
    reverse: bool = option(False, SWITCH, "Reverse the order.")


@decorators.command(example="-r s3://bucket/prefix ls -l latest /home")
@click.argument("snapshot")
@click.argument("folders", nargs=-1)
@long_flag
@human_readable_flag
@takes("flags", ListFlags)
@takes("filter", SnapshotFilter)
def command(
    cli: Invocation,
    snapshot: str,
    folders: Sequence[str],
    long: bool,
    human_readable: bool,
    flags: ListFlags,
    filter: SnapshotFilter,
) -> None:
    """List the files in a snapshot, or in some of its folders.

    SNAPSHOT is the start of an ID, or `latest`, and may end in :some/folder.
    """
    console = cli.console
    reordered = flags.sort != "name" or flags.reverse
    if flags.ncdu and (console.json or reordered):
        raise click.UsageError("--ncdu cannot be used with --json, --sort or --reverse")
    with cli.open() as repo:
        found = repo.snapshot(snapshot, filter=filter)
        listing = repo.ls(pinned(snapshot, found.id), *folders, recursive=flags.recursive)
        with closing(listing):
            items: Iterable[Item] = listing
            if reordered:
                items = sorted(items, key=_ORDERS[flags.sort])[:: -1 if flags.reverse else 1]
            if flags.ncdu:
                for line in _ncdu(found, items):
                    console.result(line)
            elif console.json:
                console.document(found.as_dict() | _typed("snapshot"))
                for path, node in items:
                    console.document(node_json(path, node))
            else:
                console.info(f"{describe_snapshot(found)}:")
                for path, node in items:
                    console.result(long_line(path, node, human_readable) if long else shown(path))


def _typed(kind: str) -> dict[str, object]:
    return {"message_type": kind, "struct_type": kind}


def node_json(path: bytes, node: Node) -> dict[str, object]:
    m, a, c = node.utc_offsets or (None, None, None)
    fields = {
        "name": lossy_text(node.name),
        "type": node.type,
        "path": lossy_text(path),
        "uid": node.uid,
        "gid": node.gid,
        "size": node.size if node.type == "file" else None,
        "mode": node.mode or None,
        "permissions": mode_string(node.mode),
        "mtime": format_time(node.mtime_ns, m),
        "atime": format_time(node.atime_ns, a),
        "ctime": format_time(node.ctime_ns, c),
        "inode": node.inode or None,
    }
    return {name: value for name, value in fields.items() if value is not None} | _typed("node")


def _ncdu(snapshot: Snapshot, items: Iterable[Item]) -> Iterator[str]:
    """Yield the lines of ncdu's format, in which a directory is a list that starts with itself."""
    yield f'[1,2,{to_json(snapshot_fields(snapshot))},[{{"name":"/"}}'
    inside = [b"/"]
    for path, node in items:
        while not path.startswith(inside[-1]):
            inside.pop()
            yield "]"
        # The parents of the requested folders are listed with only their names.
        for name in filter(None, posixpath.dirname(path)[len(inside[-1]) :].split(b"/")):
            inside.append(inside[-1] + name + b"/")
            yield ",[" + to_json({"name": lossy_text(name)})
        entry = {
            "name": lossy_text(node.name),
            "asize": node.size,
            "dsize": -(-node.size // 512) * 512,
            "dev": node.device_id,
            "ino": node.inode,
            "nlink": node.links,
            "notreg": node.type not in ("file", "dir"),
            "uid": node.uid,
            "gid": node.gid,
            "mode": node.permissions,
            "mtime": max(0, node.mtime_ns // 10**9),
        }
        if node.type == "dir":
            inside.append(path + b"/")
        yield (",[" if node.type == "dir" else ",") + to_json(entry)
    yield "]" * (len(inside) + 1)
