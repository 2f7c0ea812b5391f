"""Runs `dump`: finds a path in a snapshot, and writes it out as a file or an archive."""

import posixpath
from collections.abc import Callable, Iterable, Iterator
from typing import IO, TypeVar

from cloudrestic.errors import InputError
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.operations.browse import open_snapshot
from cloudrestic.operations.dump.archives import Member, write_tar, write_zip
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.repository.trees.file_content import size_of, with_content
from cloudrestic.repository.trees.walk import find_directory, find_node, visits
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.paths import clean

T = TypeVar("T")

_WRITERS = {"tar": write_tar, "zip": write_zip}


def dump(
    repo: Session,
    name: str,
    path: bytes,
    output: IO[bytes],
    archive: str,
    filter: SnapshotFilter,
) -> None:
    """Write the file at `path` to `output`. A directory is written as a tar or zip archive."""
    if archive not in _WRITERS:
        raise InputError(f"{archive!r} is not a kind of archive", "use tar or zip")
    job, path = repo.job, clean(b"/" + path)
    with repo.reading():
        _, reader, root = open_snapshot(repo, name, filter)
        node = _find(reader, root, path)
        if node and node.type == "file":
            meter = Meter(job, "restore", 0, size_of(reader, node))
            for piece in _metered(with_content(reader, [(b"", node)]), meter, job):
                output.write(piece)
            return
        if node and (node.type != "dir" or node.subtree is None):
            raise InputError(f"{shown(path)} is a {node.type}", "name a file or a directory")
        if output.isatty():
            raise InputError(
                "refusing to write an archive to a terminal",
                "redirect the output to a file or a pipe",
            )
        members = _members(reader, (node and node.subtree) or root, path.rstrip(b"/"), job.warn)
        stream = with_content(reader, ((member, member.node) for member in members))
        _WRITERS[archive](_metered(stream, Meter(job, "restore", 0), job), output, job.warn)


def _find(reader: BlobReader, root: bytes, path: bytes) -> Node | None:
    """Return the node at `path`, or None for the root."""
    folder, name = posixpath.split(path)
    if not name:
        return None
    if node := find_node(reader, find_directory(reader, root, folder), name):
        return node
    raise InputError(f"the snapshot has no {shown(path)}", "see `cloudrestic ls` for its paths")


def _members(
    reader: BlobReader, tree: bytes, folder: bytes, warn: Callable[[str], None]
) -> Iterator[Member]:
    for below, node in visits(reader, tree, lambda path, node: True, "dump", warn, folder):
        path = folder + below
        if node.type in ("file", "dir", "symlink"):
            yield Member(path[1:], node, size_of(reader, node) if node.type == "file" else 0)
        else:
            warn(f"leaving out the {shown(node.type)} {shown(path)}")


def _metered(stream: Iterable[T], meter: Meter, job: Job) -> Iterator[T]:
    for item in stream:
        job.check()
        meter.advance(len(item), items=0) if isinstance(item, bytes) else meter.advance()
        yield item
