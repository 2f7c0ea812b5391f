"""Defines `Batch`, in which blobs cross between Python and C with no object for each blob."""

import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, compress
from typing import NamedTuple

Bytes = bytes | bytearray | memoryview

RECORD = struct.Struct("=32sIII")
"""A blob's ID, offset, length and uncompressed length. The last is 0 if it is not compressed."""
OFFSET, LENGTH, UNCOMPRESSED_LENGTH = 8, 9, 10
"""The positions of a record's numbers, for `column`."""

_ROW = struct.Struct(f"{RECORD.size}s")


class Blob(NamedTuple):
    """One blob, as plaintext or sealed."""

    id: bytes
    data: Bytes
    uncompressed_length: int = 0


class Batch(NamedTuple):
    """Blobs in one buffer, either all plaintext or all sealed, with a `RECORD` for each."""

    data: Bytes
    records: bytes
    base: int = 0
    """The offset that the records give for the first byte of `data`."""

    @classmethod
    def of(cls, blobs: Sequence[Blob]) -> "Batch":
        """Make a batch of these blobs, which does not keep a larger buffer of theirs alive."""
        offsets = accumulate((len(blob.data) for blob in blobs), initial=0)
        records = [
            RECORD.pack(id, offset, len(data), uncompressed_length)
            for (id, data, uncompressed_length), offset in zip(blobs, offsets, strict=False)
        ]
        if len(blobs) == 1 and not isinstance(blobs[0].data, memoryview):
            return cls(blobs[0].data, records[0])
        return cls(b"".join([blob.data for blob in blobs]), b"".join(records))

    @property
    def blob_count(self) -> int:
        return len(self.records) // RECORD.size

    @property
    def size(self) -> int:
        """The bytes that the blobs take."""
        return sum(column(self.records, LENGTH))

    def blobs(self) -> Iterator[Blob]:
        """Yield each blob. One that is not all in the buffer is empty."""
        view = memoryview(self.data)
        for id, offset, length, uncompressed_length in RECORD.iter_unpack(self.records):
            start = offset - self.base
            is_inside = 0 <= start <= len(view) - length
            yield Blob(id, view[start : start + length * is_inside], uncompressed_length)

    def part(self, start: int, end: int) -> "Batch":
        """Return the blobs with these numbers, in the same buffer."""
        return Batch(self.data, self.records[start * RECORD.size : end * RECORD.size], self.base)

    def select(self, choices: Iterable[object]) -> "Batch":
        """Return the blobs whose choice is true, in the same buffer."""
        return Batch(self.data, b"".join(compress(rows(self.records), choices)), self.base)

    def groups(self, size: int) -> Iterator["Batch"]:
        """Split sealed blobs into groups that end as soon as their plaintext reaches `size`."""
        lengths = column(self.records, LENGTH), column(self.records, UNCOMPRESSED_LENGTH)
        ends, start = list(accumulate(map(max, *lengths), initial=0)), 0
        while start < self.blob_count:
            end = bisect_left(ends, ends[start] + size, start + 1)
            yield self.part(start, end)
            start = end


def column(records: Bytes, position: int) -> memoryview:
    """Return one of the numbers of every record."""
    return memoryview(records).cast("I")[position :: RECORD.size // 4]


def rows(records: Bytes) -> list[bytes]:
    return [row for (row,) in _ROW.iter_unpack(records)]
