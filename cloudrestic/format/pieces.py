"""Keeping the GIL during work that is too short to be worth a hand-over.

hashlib and cryptography release the GIL for 2,048 bytes or more. Beside other busy threads,
getting it back costs more than hashing or encrypting a small file does, so such a file is fed
to them in smaller pieces. It is compressed in batches, and that is where threads overlap.
"""

Bytes = bytes | bytearray | memoryview

SHORT_WORK = range(2048, 48 << 10)
"""The sizes for which that pays."""

_PIECE = 2032


def small_pieces(data: Bytes) -> list[memoryview]:
    view = memoryview(data)
    return [view[start : start + _PIECE] for start in range(0, len(view), _PIECE)]
