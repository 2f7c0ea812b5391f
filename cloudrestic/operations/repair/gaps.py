"""Records in a repaired snapshot which of its files and directories lost data."""

from collections.abc import Iterator
from dataclasses import replace

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.nodes import part_of
from cloudrestic.format.coverage import Gap, GapList, coverage_in, with_coverage
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.runtime.text import as_bytes

_CAUSE = "the repository has lost it, or a part of it"
_MAX_TREES = 100_000


def with_losses(reader: BlobReader, old: Snapshot, repaired: bytes) -> bytes:
    """Return the document of `old`, extended by a record of what the `repaired` tree lacks."""
    coverage = coverage_in(old.document)
    unread = GapList(coverage.unread)
    for gap in _losses(reader, bytes.fromhex(old.tree), repaired):
        unread.add(gap)
    if tuple(unread) == coverage.unread:
        return old.document
    return with_coverage(old.document, replace(coverage, unread=tuple(unread)))


def _losses(reader: BlobReader, old: bytes, new: bytes) -> Iterator[Gap]:
    """Compare two trees and yield the losses.

    A directory that cannot be compared counts as lost.
    """
    stack: list[tuple[bytes, bytes | None, bytes | None]] = [(b"", old, new)] * (old != new)
    count = 0
    while stack:
        folder, before, after = stack.pop()
        count += 1
        try:
            if not (before and after) or count > _MAX_TREES:
                raise DamageError(_CAUSE)
            kept = {node.name: node for node in reader.nodes(after)}
            for node in reader.nodes(before):
                path, now = b"%b/%b" % (folder, as_bytes(part_of(node))), kept.get(node.name)
                if now is None or (node.content or b"") != (now.content or b""):
                    yield Gap(path, _CAUSE, recursive=node.type != "file", damaged=now is not None)
                elif node.subtree != now.subtree:
                    stack.append((path, node.subtree, now.subtree))
        except DamageError:
            yield Gap(folder or b"/", _CAUSE, recursive=True, damaged=True)
