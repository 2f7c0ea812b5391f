"""Writing regular files, whose blobs arrive in any order and in any thread.

A file has its own name only while it is whole. Until then it is `name.<tree ID>.partial`, where a
crash, a full disk or damage in the repository leaves it, and where a rerun takes it up.
"""

import errno
import hashlib
import itertools
import os
import stat
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from cloudrestic.errors import DamageError
from cloudrestic.files.disk_target import DiskTarget
from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.ledger import Ledger
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.repository.blob_index import Place
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.runtime.job import Job

_NAME_MAX = 255
_HOLE = 64 << 10
_ZEROS = bytes(_HOLE)


@dataclass(slots=True, eq=False)
class File:
    path: bytes
    node: Node
    size: int
    existed: bool
    at: bytes | None = None
    """Where the file that we are working on lies now, if there is one yet."""
    keep: bytes = b""
    """For each blob, whether the file at `at` had it already. Empty for a new file."""
    intact: bool = False
    """It was found whole and under its own name."""
    pending: int = 0
    begun: bool = False
    failed: bool = False
    mutex: threading.Lock = field(default_factory=threading.Lock)


class Output:
    def __init__(
        self,
        target: DiskTarget,
        reader: BlobReader,
        ledger: Ledger,
        options: RestoreOptions,
        job: Job,
        root: bytes,
    ) -> None:
        self._target = target
        self._reader = reader
        self._ledger = ledger
        self._options = options
        self._job = job
        # No tree can hold a name that is made from its own hash, so these never clash.
        self.partial_suffix = f".{root[:8].hex()}.partial".encode()

    def pieces(self, node: Node) -> Iterator[tuple[int, Place, bytes]]:
        """(Offset in the file, place in a pack, ID) of each blob."""
        offset = 0
        for id in node.blob_ids():
            place = self._reader.locate(BlobType.DATA, id)[0]
            yield offset, place, id
            offset += place.size

    def compare(self, file: File, found: os.stat_result | None) -> None:
        """Find the blobs that lie in the target already, in the file or in an earlier attempt."""
        partial = self._partial(file.path)
        with suppress(OSError):  # What cannot be read is replaced.
            for path, status in ((file.path, found), (partial, self._target.stat(partial))):
                if status is None or not stat.S_ISREG(status.st_mode):
                    continue
                if status.st_nlink == 1 and not self._options.dry_run:
                    self._target.grant_access(path, status)
                fits = status.st_size == file.size and path == file.path
                trusting = self._options.overwrite == "if-changed" and not self._options.verify
                if trusting and fits and status.st_mtime_ns == file.node.mtime_ns:
                    keep = bytearray([True] * file.node.blob_count)
                else:
                    keep = self._matching(path, file.node)
                intact = fits and all(keep)
                if self._can_keep(file, path, status, intact):
                    file.at, file.keep, file.intact = path, bytes(keep), intact
                    return

    def write(self, file: File, offset: int, blob: bytes | DamageError) -> None:
        """Called once for each of the file's `pending` blobs. The last call finishes the file."""
        try:
            if isinstance(blob, DamageError):
                raise blob
            at = self._begin(file)
            # The kernel takes one writer to a file at a time anyway, but lets the others spin.
            with file.mutex, self._target.open(at, os.O_WRONLY) as fd:
                _write_at(fd, offset, blob, sparse=self._options.sparse and not file.keep)
            self._ledger.wrote(len(blob))
        except (OSError, DamageError) as error:
            self._fail(file, error)
        with file.mutex:
            file.pending -= 1
            last = not file.pending
        if last:
            self.finish(file)

    def write_whole(self, files: Sequence[tuple[File, bytes]]) -> None:
        """Files of one blob or none, which need no partial name."""
        made = self._target.create_small([(f.path, f.node, content) for f, content in files])
        self._ledger.wrote(sum(f.size for (f, _), ok in zip(files, made, strict=True) if ok))
        for (file, content), ok in zip(files, made, strict=True):
            if ok:
                self._ledger.done("restored", file.path, file.size)
            else:
                file.pending = 1
                self.write(file, 0, content)

    def is_simple(self, file: File) -> bool:
        """Whether `write_whole` can take it."""
        options = self._options
        return (
            file.node.blob_count <= 1
            and not (file.existed or file.at or options.verify)
            and not (options.sparse and file.size >= _HOLE)
        )

    def finish(self, file: File) -> None:
        if file.failed:
            if file.at and file.at != file.path:
                where = shown(file.at)
                self._job.warn(f"what could be restored of {shown(file.path)} is in {where}")
            return
        try:
            if not self._options.dry_run:
                self._complete(file)
        except OSError as error:
            self._fail(file, error)
            return
        if file.intact:
            self._ledger.done("unchanged", file.path, file.size)
            return
        if self._options.dry_run:
            self._ledger.wrote(file.size)
        elif file.keep:
            kept = itertools.compress(self.pieces(file.node), file.keep)
            self._ledger.wrote(sum(place.size for _, place, _ in kept))
        self._ledger.done("updated" if file.existed else "restored", file.path, file.size)

    def _complete(self, file: File) -> None:
        at = file.path if file.intact else self._begin(file)
        if self._options.verify:
            if not file.intact and not all(self._matching(at, file.node)):
                raise OSError(errno.EIO, "it reads back differently from what was written")
            self._ledger.verified()
        if at != file.path:
            self._target.rename(at, file.path)
            file.at = file.path
        try:
            self._target.set_metadata(file.path, file.node)
        except OSError as error:  # The content is good, so other names may still link to it.
            self._ledger.failed(file.path, error)

    def _begin(self, file: File) -> bytes:
        """Make sure that there is a file of the right length under the partial name."""
        with file.mutex:
            if file.at is None or not file.begun:
                partial = self._partial(file.path)
                if file.at is None:
                    self._target.create_empty(partial)
                    file.at = partial
                elif file.at == file.path:
                    with suppress(OSError):  # A mount point cannot be moved, only written to.
                        self._target.rename(file.path, partial)
                        file.at = partial
                with self._target.open(file.at, os.O_WRONLY) as fd:
                    os.ftruncate(fd, file.size)
                file.begun = True
            return file.at

    def _can_keep(self, file: File, path: bytes, found: os.stat_result, intact: bool) -> bool:
        if found.st_nlink > 1:
            # Its other names may lie outside the target, so it must need no change at all.
            node = file.node
            wanted = node.st_mode, node.mtime_ns, self._target.metadata.owner(node)
            actual = found.st_mode, found.st_mtime_ns, (found.st_uid, found.st_gid)
            return intact and node.links > 1 and wanted == actual
        if not intact and not self._options.dry_run:
            with self._target.open(path, os.O_WRONLY):  # Fails for a running program, say.
                pass
        return True

    def _matching(self, path: bytes, node: Node) -> bytearray:
        matches = bytearray()
        with self._target.open(path, os.O_RDONLY) as fd:
            for offset, place, id in self.pieces(node):
                self._job.check()
                matches.append(blob_id(os.pread(fd, place.size, offset)) == id)
        return matches

    def _fail(self, file: File, error: OSError | DamageError) -> None:
        with file.mutex:
            first, file.failed = not file.failed, True
        if first:
            self._ledger.failed(file.path, error)

    def _partial(self, path: bytes) -> bytes:
        directory, _, name = path.rpartition(b"/")
        if len(name) + len(self.partial_suffix) > _NAME_MAX:
            name = hashlib.sha256(name).hexdigest().encode()
        return b"%b/%b%b" % (directory, name, self.partial_suffix)


def _write_at(fd: int, offset: int, data: bytes, *, sparse: bool) -> None:
    view = memoryview(data)
    step = _HOLE if sparse else len(data) or 1
    for start in range(0, len(data), step):
        piece = view[start : start + step]
        if sparse and data.startswith(_ZEROS[: len(piece)], start):
            continue
        position = offset + start
        while piece:
            count = os.pwrite(fd, piece, position)
            piece, position = piece[count:], position + count
