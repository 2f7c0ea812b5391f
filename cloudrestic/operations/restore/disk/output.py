"""Writes regular files, whose blobs arrive in any order and on any thread.

A file gets its final name only when it is complete, and the old file of that name stays until then.
Until that point it is a partial file. A crash, a full disk or damage leaves the partial file
behind, and a rerun continues it. A file is written in place only in a directory where we may not
create files.
"""

import errno
import itertools
import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from cloudrestic.errors import DamageError
from cloudrestic.files.disk.target import DiskTarget, SmallFile
from cloudrestic.format.ids import blob_id
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.disk.existing import Existing
from cloudrestic.operations.restore.disk.file import TargetFile, TargetRun
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.target_record import TargetRecord, file_stamp
from cloudrestic.platform import system
from cloudrestic.repository.trees.file_content import FileLayout
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.repository.trees.walk import Files
from cloudrestic.runtime.job import Job

_HOLE = 64 << 10
_ZEROS = bytes(_HOLE)
_NOT_WRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS)


class Output:
    """Writes blobs into files and finishes each file.

    `write` and `finish` may raise `TimeIsUpError`.
    """

    def __init__(
        self,
        target: DiskTarget,
        reader: Reader,
        counts: RestoreCounts,
        options: RestoreOptions,
        record: TargetRecord,
        job: Job,
    ) -> None:
        self.existing = Existing(target, record, job, verify=options.verify)
        self._record = record
        self._begun: set[TargetFile] = set()
        self.failed_links: set[bytes] = set()
        """The paths of the failed files that have other hard links."""
        self._target = target
        self._reader = reader
        self._counts = counts
        self._options = options
        self._job = job

    def is_simple(self, file: TargetFile) -> bool:
        """Tell whether `write_whole` can write this file."""
        return (
            file.node.blob_count <= 1
            and not (file.intact or any(file.keep) or file.have or self._options.verify)
            and not (self._options.sparse and file.size >= _HOLE)
        )

    def write_whole(self, files: Sequence[tuple[TargetFile, bytes]]) -> None:
        """Write a batch of files that have at most one blob each."""
        batch: dict[TargetFile, SmallFile] = {}
        for file, content in files:
            if record := self._target.record_of(file.node):
                batch[file] = file.path.rpartition(b"/")[0], record, 0, content
        skipped = set(self._target.create_small(list(batch.values()), are_free=False))
        made = {file for position, file in enumerate(batch) if position not in skipped}
        self._counts.wrote(sum(file.size for file in made))
        for file, content in files:
            if file in made:
                self._note_finished(file, is_as_seen=None)
                self._counts.done(file.action, file.path, file.size)
            else:
                file.pending = 1
                self.write(file, 0, 0, content)

    def write_plain(self, files: Sequence[tuple[TargetRun, int, bytes]]) -> None:
        """Write a batch of files from runs, each given by its number there and its content."""
        batch = [(run.folder, run.files.records, number, blob) for run, number, blob in files]
        skipped = [files[n] for n in self._target.create_small(batch, are_free=True)]
        size = sum([len(file[2]) for file in files]) - sum(len(file[2]) for file in skipped)
        self._counts.restored(len(files) - len(skipped), size)
        if files:
            self._job.limit.note_progress()
        for file in skipped:
            self.write_singly(*file)

    def write_singly(self, run: TargetRun, number: int, blob: bytes | DamageError) -> None:
        """Write one file of a run step by step, which reports what is wrong with it."""
        path, node = Files(run.folder, run.files).visit(number)
        self.write(
            TargetFile(path, node, FileLayout(self._reader, node), 0, None, pending=1), 0, 0, blob
        )

    def write(self, file: TargetFile, number: int, offset: int, blob: bytes | DamageError) -> None:
        """Write one of the file's `pending` blobs. The call for the last blob finishes the file."""
        # The kernel allows one writer per file anyway, but it makes the others spin.
        with file.mutex:
            try:
                if isinstance(blob, DamageError):
                    raise blob
                with self._target.open(self._begin(file), os.O_WRONLY) as fd:
                    self._write_at(file, fd, number, offset, blob)
            except (OSError, DamageError) as error:
                self._fail(file, error)
            file.pending -= 1
            is_last = not file.pending
        if is_last:
            self.finish(file)

    def finish(self, file: TargetFile) -> None:
        """Verify the file if asked, give it its name and metadata, and report the outcome."""
        try:
            if self._options.dry_run:
                self._counts.wrote(0 if file.intact else file.size)
            elif not file.failed:
                self._complete(file)
        except OSError as error:
            self._fail(file, error)
        if not file.failed:
            self._counts.done(file.action, file.path, file.size)
        elif file.draft:
            self._job.warn(
                f"what could be restored of {shown(file.path)} is in {shown(file.draft)}"
            )

    def note_drafts(self) -> None:
        """Record which blobs the unfinished files have, so that the next run need not hash them."""
        for file in self._begun.copy():
            have = bytes(file.have or b"")
            with suppress(OSError):
                if found := self._target.stat(file.draft):
                    stamp = file_stamp(file.draft, found)
                    self._record.note_matches((file.draft, False), stamp, have)

    def _complete(self, file: TargetFile) -> None:
        target, verify, seen = self._target, self._options.verify, file.found
        if not file.intact:
            if self._begin(file) != file.path:
                if verify:  # Verify the draft before it replaces anything.
                    self._verify(file.draft, file)
                target.commit(file.path)
            self._begun.discard(file)
            file.draft = b""
            seen = target.stat(file.path) if self._record.is_recording else None
        try:
            if verify:
                if not file.intact:
                    self._verify(file.path, file)
                self._counts.verified()
            is_as_seen = self._is_still(file.path, seen)
        finally:
            has_metadata = self._set_metadata(file)
        if has_metadata:
            self._note_finished(file, is_as_seen)

    def _verify(self, path: bytes, file: TargetFile) -> None:
        found = self._target.stat(path)
        fits = found and found.st_size == file.size
        if not (fits and all(self.existing.matching(path, file, True))):
            raise OSError(errno.EIO, "it reads back differently from what was written")

    def _set_metadata(self, file: TargetFile) -> bool:
        try:
            if not (file.intact and file.is_shared):
                self._target.set_metadata(file.path, file.node)
        except OSError as error:  # The content is good, so hard links to it can still be made.
            self._counts.failed(file.path, error)
            return False
        return True

    def _is_still(self, path: bytes, seen: os.stat_result | None) -> bool:
        now = self._target.stat(path) if self._record.is_recording else None
        return bool(now and seen and file_stamp(path, now) == file_stamp(path, seen))

    def _note_finished(self, file: TargetFile, is_as_seen: bool | None) -> None:
        """Record a finished file. `is_as_seen` says that it is unchanged since we wrote or read it.

        It is None for a file that was created in one step, where a later write shows in the mtime.
        """
        if not file.intact:
            self._job.limit.note_progress()
        if not self._record.is_recording:
            return
        path, stamp = file.path, None
        with suppress(OSError):
            now = self._target.stat(path)
            if now and is_as_seen is None:
                is_as_seen = (now.st_size, now.st_mtime_ns) == (file.size, file.node.mtime_ns)
            stamp = file_stamp(path, now) if now and is_as_seen else None
            names = path, self._target.partial(path)
            self._record.drop_matches(*itertools.product(names, (False, True)))
        self._record.note_finished(file.number, file.size, stamp)

    def _begin(self, file: TargetFile) -> bytes:
        """Create the draft if needed, with its full length and the kept blobs. Return its path."""
        if not file.draft:
            draft = self._new_draft(file)
            file.over_old_data = file.have is not None
            file.have = file.have or bytearray(file.node.blob_count)
            with self._target.open(draft, os.O_WRONLY) as fd:
                if os.fstat(fd).st_size != file.size:
                    os.ftruncate(fd, file.size)
                    if file.node.blob_count > 1 and not self._options.sparse:
                        # Blobs arrive out of order, which would fragment the file.
                        system.preallocate(fd, file.size)
            file.draft = draft
            self._begun.add(file)
            there = itertools.compress(file.layout, file.have)
            self._counts.wrote(sum(place.size for _, place, _ in there) if any(file.have) else 0)
        if file.base:
            self._copy_kept(file, file.base)
            file.base = None
        return file.draft

    def _new_draft(self, file: TargetFile) -> bytes:
        """Choose and create the file to write to.

        The old file is reused if a new one cannot be made.
        """
        target, path = self._target, file.path
        partial = target.partial(path)
        if file.have is not None:
            return partial
        is_alone = file.found and stat.S_ISREG(file.found.st_mode) and file.found.st_nlink == 1
        try:
            if not (is_alone and file.base == path) or target.has_room(partial, file.size):
                target.create_partial(path)
                return partial
            with target.open(path, os.O_WRONLY):
                self._job.warn(f"no room for a second copy of {shown(path)}: updating it in place")
            target.withdraw(path)
        except OSError as error:
            if not (is_alone and error.errno in _NOT_WRITABLE):
                raise
            partial = path
        file.base, file.have = None, bytearray(file.keep or file.node.blob_count)
        return partial

    def _copy_kept(self, file: TargetFile, base: bytes) -> None:
        """Copy the reusable blobs from `base` into the draft, verifying each one."""
        assert file.have is not None
        if file.keep.count(1) == file.have.count(1):
            return
        blobs = enumerate(file.layout)
        with (
            self._target.open(base, os.O_RDONLY) as source,
            self._target.open(file.draft, os.O_WRONLY) as fd,
        ):
            for number, (offset, place, id) in itertools.compress(blobs, file.keep):
                self._job.check()
                if not file.have[number]:
                    self._job.limit.check()
                    blob = os.pread(source, place.size, offset)
                    if blob_id(blob) != id:
                        raise OSError(errno.EBUSY, "another program is changing it")
                    self._write_at(file, fd, number, offset, blob)

    def _write_at(self, file: TargetFile, fd: int, number: int, offset: int, data: bytes) -> None:
        sparse = self._options.sparse and not file.over_old_data
        view = memoryview(data)
        step = _HOLE if sparse else len(data) or 1
        for start in range(0, len(data), step):
            piece, position = view[start : start + step], offset + start
            if sparse and data.startswith(_ZEROS[: len(piece)], start):
                continue
            while piece:
                count = os.pwrite(fd, piece, position)
                piece, position = piece[count:], position + count
        if file.have:
            file.have[number] = 1
        self._counts.wrote(len(data))
        self._job.limit.note_progress()

    def _fail(self, file: TargetFile, error: OSError | DamageError) -> None:
        if not file.failed:
            file.failed = True
            if file.node.links > 1:
                self.failed_links.add(file.path)
            self._counts.failed(file.path, error)
