"""What the runs of a restore have seen of its target. This is what its checkpoints hold.

Each entry has a stamp of the file or object as it was seen: its version, or its inode and ctime. A
later run believes an entry only if it finds the same stamp.
"""

import hashlib
import os
import struct
import threading

import msgspec

from cloudrestic.format.checkpoint import Reach
from cloudrestic.operations.series import SavedProgress, Series
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.time_limit import TimeLimit

_MARK = struct.Struct("<8sI")
"""A stamp, and the last second in which the thing may have been written."""
_MOST_MARKS = 12_000_000
_PASSES = 4
"""A file can be compared, written and read back twice. Once finished, it outweighs all of that."""


class StartedUpload(msgspec.Struct):
    """An upload in parts, as another run can take it up."""

    id: str
    part_size: int
    receipts: dict[int, str] = {}


class RestoreState(msgspec.Struct):
    marks: bytearray = msgspec.field(default_factory=bytearray)
    """One for each finished file or object, at its number in the walk."""
    matches: dict[str, tuple[bytes, bytes]] = {}
    """For unfinished ones: the stamp, and for each of the first blobs whether it is there."""
    begun: dict[str, StartedUpload] = {}
    deleted: int = 0


def stamp_of(*facts: object) -> bytes:
    return hashlib.blake2b(ascii(facts).encode(), digest_size=8).digest()


def file_stamp(path: bytes, found: os.stat_result) -> bytes:
    return stamp_of(path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


class TargetRecord:
    """Safe to use from many threads. Without a series or a time limit, it records nothing."""

    def __init__(
        self, series: Series[RestoreState] | None, limit: TimeLimit, *, is_believed: bool = True
    ) -> None:
        """Unless the earlier runs' work `is_believed`, all is compared again."""
        earlier = series.state if series else None
        self.state = earlier if isinstance(earlier, RestoreState) else RestoreState()
        self.is_recording = bool(series and series.can_save and limit.is_set)
        self.has_any = bool(self.state.marks or self.state.matches)
        """Whether earlier runs have left any."""
        self._is_believed = is_believed
        self._limit = limit
        self._finished = 0
        self._mutex = threading.Lock()

    def is_finished(self, number: int, size: int, stamp: bytes, modified_ns: int = 0) -> bool:
        """Whether an earlier run has found or made this very file or object right."""
        with self._mutex:
            if not self._is_believed or len(self.state.marks) < (number + 1) * _MARK.size:
                return False
            seen, last_second = _MARK.unpack_from(self.state.marks, number * _MARK.size)
            if seen != stamp or _second(modified_ns) > last_second:
                return False
            self._finished += 1 + _PASSES * size
            return True

    def note_finished(
        self, number: int, size: int, stamp: bytes | None, not_after_ns: int = 0
    ) -> None:
        """`stamp` is None if it has changed again already."""
        if not self.is_recording:
            return
        with self._mutex:
            self._finished += 1 + _PASSES * size
            if stamp and number < _MOST_MARKS:
                marks = self.state.marks
                marks += bytes(max(0, (number + 1) * _MARK.size - len(marks)))
                _MARK.pack_into(marks, number * _MARK.size, stamp, _second(not_after_ns))
        self._limit.note_progress(lasting=False)

    def matches(self, subject: object, stamp: bytes) -> bytes:
        """Which blobs are known to be in a file or object, as far as that was compared."""
        return self._matches(subject, stamp) if self._is_believed else b""

    def is_unfinished(self, subject: object, stamp: bytes) -> bool:
        """Whether it is as an earlier run has left it, in the middle of its work."""
        return bool(self._matches(subject, stamp))

    def note_matches(self, subject: object, stamp: bytes, matches: bytes | bytearray) -> None:
        if self.is_recording and matches:
            with self._mutex:
                self.state.matches[stamp_of(subject).hex()] = stamp, bytes(matches)

    def note_comparing(self) -> None:
        """A blob was compared. That is progress only if the result can be kept."""
        if self.is_recording:
            self._limit.note_progress(lasting=False)

    def drop_matches(self, *subjects: object) -> None:
        with self._mutex:
            for subject in subjects if self.state.matches else ():
                self.state.matches.pop(stamp_of(subject).hex(), None)

    def note_deleted(self, count: int) -> None:
        self.state.deleted += count
        self._limit.note_progress()

    def standing(self) -> SavedProgress[RestoreState]:
        with self._mutex:
            state = self.state
            blobs = sum(len(found) + found.count(1) for _, found in state.matches.values())
            parts = sum(len(begun.receipts) for begun in state.begun.copy().values())
            copied = RestoreState(
                state.marks.copy(), state.matches.copy(), state.begun, state.deleted
            )
            return SavedProgress(
                copied, Reach(amount=self._finished + blobs + parts + state.deleted)
            )

    def _matches(self, subject: object, stamp: bytes) -> bytes:
        entry = self.state.matches.get(stamp_of(subject).hex()) if self.state.matches else None
        return entry[1] if entry and entry[0] == stamp else b""


def _second(time_ns: int) -> int:
    return min(max(time_ns // SECOND, 0), 0xFFFFFFFF)
