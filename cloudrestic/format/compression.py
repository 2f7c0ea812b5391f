"""zstd, with a bound on everything that is decompressed."""

import threading
from typing import Literal

import zstandard

from cloudrestic.errors import DamageError

Compression = Literal["auto", "off", "fastest", "better", "max"]

LEVELS: dict[Compression, int] = {"auto": 3, "off": 3, "fastest": 1, "better": 7, "max": 11}
"""`off` concerns file data alone: trees and indexes are compressed all the same."""

_PIECE = 1 << 20


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressors: dict[int, zstandard.ZstdCompressor] = {}
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(plaintext: bytes | bytearray, level: int) -> bytes:
    compressors = _contexts.compressors
    if level not in compressors:
        compressors[level] = zstandard.ZstdCompressor(level)
    return compressors[level].compress(plaintext)


def decompress(frame: bytes, size: int) -> bytes:
    """Decompress to exactly `size` bytes. restic's small frames do not state theirs."""
    try:
        # The library allocates what a frame claims, whatever limit it is given.
        if zstandard.frame_content_size(frame) in (size, -1):
            plaintext = _contexts.decompressor.decompress(frame, max_output_size=size)
            if len(plaintext) == size:
                return plaintext
    except zstandard.ZstdError as error:
        raise DamageError(f"it cannot be decompressed: {error}") from None
    raise DamageError("it does not decompress to its recorded size")


def decompress_up_to(frame: bytes, limit: int) -> bytes:
    plaintext = bytearray()
    try:
        if zstandard.frame_content_size(frame) <= limit:
            with _contexts.decompressor.stream_reader(frame, read_across_frames=True) as reader:
                while len(plaintext) <= limit:
                    if not (piece := reader.read(_PIECE)):
                        return bytes(plaintext)
                    plaintext += piece
    except zstandard.ZstdError as error:
        raise DamageError(f"it cannot be decompressed: {error}") from None
    raise DamageError(f"it decompresses to more than the limit of {limit >> 20} MiB")
