"""Splits small inputs into pieces, so that hashing and encrypting them keeps the GIL.

hashlib and cryptography release the GIL for 2,048 bytes or more. While other threads are busy,
getting it back costs more than hashing or encrypting a small file, so such a file is passed to them
in smaller pieces. Small files are compressed in batches, and that is where threads overlap.
"""

Bytes = bytes | bytearray | memoryview

SHORT_WORK = range(2048, 48 << 10)
"""The input sizes for which splitting is faster."""

_PIECE = 2032


def small_pieces(data: Bytes) -> list[memoryview]:
    view = memoryview(data)
    return [view[start : start + _PIECE] for start in range(0, len(view), _PIECE)]
