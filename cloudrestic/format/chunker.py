"""Splits a stream into content-defined chunks, at exactly the same points as restic."""

import mmap
from collections.abc import Callable, Iterator

from cloudrestic.native import Rabin

MIN_CHUNK = 512 << 10
MAX_CHUNK = 8 << 20

_READ_SIZE = 256 << 10
"""A read is small enough to be scanned while it is still in the processor's cache."""


class Chunker:
    """Splits streams into chunks, one stream at a time."""

    def __init__(self, polynomial: int) -> None:
        self._rabin = Rabin(polynomial)
        # A page takes memory only once it is used.
        self._buffer = memoryview(mmap.mmap(-1, MAX_CHUNK, mmap.MAP_PRIVATE))

    def split(self, read_into: Callable[[memoryview], int]) -> Iterator[bytes]:
        """Yield the chunks of a stream.

        `read_into` fills part of a buffer and returns the number of bytes, or 0 at the end.
        """
        buffer = self._buffer
        filled = 0
        scanned = MIN_CHUNK
        while count := read_into(buffer[filled : max(filled, MIN_CHUNK) + _READ_SIZE]):
            filled += count
            if filled <= scanned:
                continue
            scanned = self._rabin.find_cut(buffer, scanned, filled)
            if scanned < filled or filled == MAX_CHUNK:
                yield bytes(buffer[:scanned])
                # What is left is shorter than MIN_CHUNK, so it holds no further cut.
                buffer[: filled - scanned] = buffer[scanned:filled]
                filled -= scanned
                scanned = MIN_CHUNK
        if filled:
            yield bytes(buffer[:filled])
