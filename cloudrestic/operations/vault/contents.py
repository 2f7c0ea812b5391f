"""Stores files and bundles in a vault's repository, unless the parent snapshot has them."""

import errno
from collections.abc import Iterator, Sequence

from cloudrestic.errors import DamageError
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, Source
from cloudrestic.format.limits import MIB
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.operations.vault.changes import ChangeDetector
from cloudrestic.operations.vault.dropped_metadata import name_of
from cloudrestic.operations.vault.plan import Bundle, Single
from cloudrestic.vault import listings
from cloudrestic.vault.ids import inline_id
from cloudrestic.vault.object_writer import ObjectWriter
from cloudrestic.vault.session import VaultSession

_READ_TOGETHER = 256
_MAX_BUNDLED_SIZE = 16 * MIB
"""The limit for a bundled file that has grown since it was listed."""


def describe(entry: Entry, object: str = "B", size: int = 0) -> listings.VaultEntry:
    """Make the vault's directory entry for a source entry whose content is `object`."""
    node = entry.node
    return listings.VaultEntry(
        name=name_of(entry),
        type="f" if node.type == "file" else "d" if node.type == "dir" else "s",
        permissions=node.permissions & 0o777,
        size=size,
        mtime_ns=node.mtime_ns,
        uid=node.uid,
        gid=node.gid,
        object=object,
    )


class Contents:
    """Stores file content from any thread. A method returns None if nothing could be read."""

    def __init__(
        self,
        vault: VaultSession,
        source: Source,
        writer: ObjectWriter,
        counts: BackupCounts,
        changes: ChangeDetector,
    ) -> None:
        self._job = vault.job
        self._omissions = Omissions(vault.job)
        self._objects = vault.objects
        self._source = source
        self._writer = writer
        self._counts = counts
        self._changes = changes

    def single(self, step: Single, *, may_inline: bool = True) -> listings.VaultEntry | None:
        entry, before = step
        if entry.node.type == "symlink":
            return describe(entry, inline_id(entry.node.link_target))
        if before and self._is_unchanged(entry, before) and self._is_whole(before):
            self._counts.bytes_reused += before.size
            return describe(entry, before.object, before.size)
        try:
            return describe(entry, *self._writer.write(self._read(entry), may_inline=may_inline))
        except OSError as error:
            self._omissions.unread_entry(entry, error)
            return None

    def bundle(self, step: Bundle) -> listings.VaultEntry | None:
        name, files, before = step
        members: list[listings.VaultEntry] = []
        if (
            before
            and len(files) == len(before.members)
            and all(map(self._is_unchanged, files, before.members))
            and self._is_whole(before)
        ):
            self._counts.bytes_reused += before.size
            members += (describe(file, size=file.node.size) for file in files)
            id, size = before.object, before.size
        else:
            id, size = self._writer.write(self._read_all(files, members), may_inline=False)
        if not members:
            return None
        latest = max(member.mtime_ns for member in members)
        return listings.VaultEntry(
            name=name, type="b", size=size, mtime_ns=latest, object=id, members=tuple(members)
        )

    def _is_unchanged(self, entry: Entry, before: listings.VaultEntry) -> bool:
        node = entry.node
        is_same = (name_of(entry), node.size, node.mtime_ns) == (
            before.name,
            before.size,
            before.mtime_ns,
        )
        return is_same and before.type == "f" and self._changes.is_untouched(entry)

    def _is_whole(self, before: listings.VaultEntry) -> bool:
        try:
            pieces = self._objects.pieces(before.object, before.size).all
            fault = next(filter(None, map(self._objects.fault_of_presence, pieces)), None)
        except DamageError as error:
            fault = error
        if fault:
            self._job.warn(f"{fault}; storing it again")
        return not fault

    def _read(self, file: Entry) -> Iterator[bytes]:
        buffer = memoryview(bytearray(min(file.node.size + 4096, MIB)))
        with self._source.open(file, 0) as read_into:
            while count := read_into(buffer):
                self._job.check()
                self._counts.bytes_read += count
                yield bytes(buffer[:count])

    def _read_all(
        self, files: Sequence[Entry], members: list[listings.VaultEntry]
    ) -> Iterator[bytes]:
        """Yield the content of each readable file, and add its entry to `members`."""
        for start in range(0, len(files), _READ_TOGETHER):
            self._job.check()
            batch = files[start : start + _READ_TOGETHER]
            for file, content in zip(batch, self._source.read_small(batch), strict=True):
                self._counts.bytes_read += len(content or b"")
                try:
                    content = self._read_changed(file) if content is None else content
                except OSError as error:
                    self._omissions.unread_entry(file, error)
                else:
                    members.append(describe(file, size=len(content)))
                    yield content

    def _read_changed(self, file: Entry) -> bytes:
        content = bytearray()
        for piece in self._read(file):
            content += piece
            if len(content) > _MAX_BUNDLED_SIZE:
                raise OSError(errno.EBUSY, "it is growing fast")
        return bytes(content)
