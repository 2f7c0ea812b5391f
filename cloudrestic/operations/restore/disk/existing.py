"""Finds which blobs of a file the target already has, so that they need not be fetched."""

import itertools
import operator
import os
import stat
from contextlib import suppress

from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.files.disk.xattrs import read_xattrs
from cloudrestic.format.ids import blob_id
from cloudrestic.operations.restore.disk.file import TargetFile
from cloudrestic.operations.restore.target_record import TargetRecord, file_stamp
from cloudrestic.runtime.job import Job


class Existing:
    """Compares files in the target with the snapshot, blob by blob.

    Its methods may raise `TimeIsUpError`. The next run then continues from the same blob.
    """

    def __init__(self, target: DiskTarget, record: TargetRecord, job: Job, *, verify: bool) -> None:
        self._target = target
        self._record = record
        self._job = job
        self._verify = verify

    def compare(self, file: TargetFile, *, is_trusted: bool) -> None:
        """Set the file's `base`, `keep`, `have` and `intact`. An unreadable file is replaced."""
        with suppress(OSError):
            if file.found and stat.S_ISREG(file.found.st_mode):
                self._compare_in_place(file, file.found, is_trusted)
        with suppress(OSError):
            partial = self._target.partial(file.path)
            left = None if file.intact else self._target.stat(partial)
            if left and _is_our_own(left):
                file.have = bytearray(have := self.matching(partial, file))
                file.keep = bytes(map(operator.or_, have, file.keep)) if file.keep else have

    def matching(self, path: bytes, file: TargetFile, must_read: bool = False) -> bytes:
        """Return one byte per blob, which is 1 if the file has that blob at the right offset.

        With `must_read`, a blob is read back even if an earlier run recorded that it wrote it.
        """
        record, subject = self._record, (path, must_read)
        with self._target.open(path, os.O_RDONLY) as fd:
            stamp = file_stamp(path, os.fstat(fd))
            matches = bytearray(record.matches(subject, stamp))
            rest = itertools.islice(file.layout, len(matches), None)
            try:
                for offset, place, id in rest:
                    self._job.check()
                    if record.is_recording:
                        self._job.limit.check()
                    matches.append(blob_id(os.pread(fd, place.size, offset)) == id)
                    record.note_comparing()
            finally:
                record.note_matches(subject, stamp, matches)
        return bytes(matches)

    def _compare_in_place(self, file: TargetFile, found: os.stat_result, is_trusted: bool) -> None:
        node, file.is_shared = file.node, found.st_nlink > 1
        all_blobs = b"\1" * node.blob_count
        keep = all_blobs if is_trusted else self.matching(file.path, file, self._verify)
        file.base, file.keep = file.path, keep
        # A file with other hard links may have names outside the target, so it can stay only if
        # nothing about it has to change.
        is_equal = found.st_size == file.size and keep == all_blobs
        file.intact = is_equal and (not file.is_shared or self._has_metadata(file, found))

    def _has_metadata(self, file: TargetFile, found: os.stat_result) -> bool:
        node, rules = file.node, self._target.metadata
        with self._target.open(file.path, os.O_RDONLY) as fd:
            differing = set(read_xattrs(fd)) ^ set(node.xattrs)
        return (
            node.links > 1
            and (found.st_mode, found.st_mtime_ns) == (node.st_mode, node.mtime_ns)
            and (found.st_uid, found.st_gid) == rules.owner(node)
            and not any(rules.xattr_wanted(name) for name, _ in differing)
        )


def _is_our_own(found: os.stat_result) -> bool:
    """Tell whether a file looks like a partial file that this user's restore has left."""
    return found.st_mode == stat.S_IFREG | 0o600 and (found.st_uid, found.st_nlink) == (
        os.geteuid(),
        1,
    )
