"""Records in a restore's checkpoint which files or objects of the target are already right.

Each entry has a stamp of the item as it was seen: a hash over an object's version, or over a file's
inode and ctime. A later run trusts an entry only if it finds the same stamp.
"""

import hashlib
import os
import struct
import threading
from collections.abc import Collection

import msgspec

from cloudrestic.format.checkpoint import Reach
from cloudrestic.operations.series import SavedProgress, Series
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.time_limit import TimeLimit

_MARK = struct.Struct("<8sI")
"""The entry of a finished item: its stamp, and the last second when it may have been written."""
_MAX_MARKS = 12_000_000
_PASSES = 4
"""The weight of a finished file's bytes in the measure of progress.

A file can be compared, written and read back twice. Once finished, it must outweigh all that.
"""


class StartedUpload(msgspec.Struct):
    """A multipart upload that a later run can resume. `receipts` are by part number."""

    id: str
    part_size: int
    receipts: dict[int, str] = {}


class RestoreState(msgspec.Struct):
    """The state that a restore stores in its checkpoint."""

    marks: bytearray = msgspec.field(default_factory=bytearray)
    """One packed entry for each finished file or object, at its position in the walk."""
    matches: dict[str, tuple[bytes, bytes]] = {}
    """For each unfinished item: its stamp, and one byte per compared blob that is 1 for a match."""
    begun: dict[str, StartedUpload] = {}
    """The unfinished multipart uploads, by object key."""
    deleted: int = 0
    lost: dict[str, bytearray] = {}
    """For each attribute, one bit for each finished object, which is set if the object lacks it."""


def stamp_of(*facts: object) -> bytes:
    return hashlib.blake2b(ascii(facts).encode(), digest_size=8).digest()


def file_stamp(path: bytes, found: os.stat_result) -> bytes:
    return stamp_of(path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


class TargetRecord:
    """What this and earlier runs have established about the target. It is thread-safe.

    Without a series or a time limit, it records nothing.
    """

    def __init__(
        self, series: Series[RestoreState] | None, limit: TimeLimit, *, is_trusted: bool = True
    ) -> None:
        """Load the state of the earlier runs. Unless `is_trusted`, everything is compared again."""
        earlier = series.state if series else None
        self.state = earlier if isinstance(earlier, RestoreState) else RestoreState()
        self.is_recording = bool(series and series.can_save and limit.is_set)
        self.has_any = bool(self.state.marks or self.state.matches)
        """Whether earlier runs have left any entries."""
        self._is_trusted = is_trusted
        self._limit = limit
        self._finished = 0
        self._mutex = threading.Lock()

    def is_finished(self, number: int, size: int, stamp: bytes, modified_ns: int = 0) -> bool:
        """Tell whether an earlier run finished this item, and the item is unchanged since."""
        with self._mutex:
            if not self._is_trusted or len(self.state.marks) < (number + 1) * _MARK.size:
                return False
            seen, last_second = _MARK.unpack_from(self.state.marks, number * _MARK.size)
            if seen != stamp or _second(modified_ns) > last_second:
                return False
            self._finished += 1 + _PASSES * size
            return True

    def note_finished(
        self, number: int, size: int, stamp: bytes | None, not_after_ns: int = 0
    ) -> None:
        """Record a finished item. `stamp` is None if the item has already changed again."""
        if not self.is_recording:
            return
        with self._mutex:
            self._finished += 1 + _PASSES * size
            if stamp and number < _MAX_MARKS:
                marks = self.state.marks
                marks += bytes(max(0, (number + 1) * _MARK.size - len(marks)))
                _MARK.pack_into(marks, number * _MARK.size, stamp, _second(not_after_ns))
        self._limit.note_progress(lasting=False)

    def losses(self, number: int) -> set[str]:
        """Return the attributes that an object lacked when an earlier run finished it."""
        byte, bit = divmod(number, 8)
        with self._mutex:
            lost = self.state.lost.items()
            return {name for name, bits in lost if byte < len(bits) and bits[byte] >> bit & 1}

    def note_losses(self, number: int, attributes: Collection[str]) -> None:
        byte, bit = divmod(number, 8)
        if self.is_recording and number < _MAX_MARKS:
            with self._mutex:
                for name in {*attributes, *self.state.lost}:
                    bits = self.state.lost.setdefault(name, bytearray())
                    bits += bytes(max(0, byte + 1 - len(bits)))
                    bits[byte] = bits[byte] & ~(1 << bit) | (name in attributes) << bit

    def matches(self, subject: object, stamp: bytes) -> bytes:
        """Return one byte for each blob compared so far, which is 1 if the item has that blob."""
        return self._matches(subject, stamp) if self._is_trusted else b""

    def is_unfinished(self, subject: object, stamp: bytes) -> bool:
        """Tell whether an earlier run stopped in the middle of this item, which is unchanged."""
        return bool(self._matches(subject, stamp))

    def note_matches(self, subject: object, stamp: bytes, matches: bytes | bytearray) -> None:
        if self.is_recording and matches:
            with self._mutex:
                self.state.matches[stamp_of(subject).hex()] = stamp, bytes(matches)

    def note_comparing(self) -> None:
        """Note that a blob was compared. This counts as progress only if it can be saved."""
        if self.is_recording:
            self._limit.note_progress(lasting=False)

    def drop_matches(self, *subjects: object) -> None:
        with self._mutex:
            for subject in subjects if self.state.matches else ():
                self.state.matches.pop(stamp_of(subject).hex(), None)

    def note_deleted(self, count: int) -> None:
        self.state.deleted += count
        self._limit.note_progress()

    def saved_progress(self) -> SavedProgress[RestoreState]:
        """Return a copy of the state for the checkpoint, with a measure of how far it has got."""
        with self._mutex:
            state = self.state
            blobs = sum(len(found) + found.count(1) for _, found in state.matches.values())
            parts = sum(len(begun.receipts) for begun in state.begun.copy().values())
            lost = {name: bits.copy() for name, bits in state.lost.items()}
            copied = RestoreState(
                state.marks.copy(), state.matches.copy(), state.begun, state.deleted, lost
            )
            return SavedProgress(
                copied, Reach(amount=self._finished + blobs + parts + state.deleted)
            )

    def _matches(self, subject: object, stamp: bytes) -> bytes:
        entry = self.state.matches.get(stamp_of(subject).hex()) if self.state.matches else None
        return entry[1] if entry and entry[0] == stamp else b""


def _second(time_ns: int) -> int:
    return min(max(time_ns // SECOND, 0), 0xFFFFFFFF)
