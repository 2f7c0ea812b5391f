"""Compresses and decompresses with zstd, with a size limit on all decompressed data."""

import io
import threading
from collections.abc import Iterator
from typing import Literal

import zstandard

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Bytes

Compression = Literal["auto", "off", "fastest", "better", "max"]
"""The values of `Settings.compression`."""

LEVELS: dict[Compression, int] = {"auto": 3, "off": 3, "fastest": 1, "better": 7, "max": 11}
"""The zstd level of each mode. `off` applies to file data only: metadata is still compressed."""

_PIECE = 1 << 20


class _Contexts(threading.local):
    """The zstd contexts of one thread."""

    def __init__(self) -> None:
        self.compressors: dict[int, zstandard.ZstdCompressor] = {}
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(plaintext: Bytes, level: int) -> bytes:
    return _compressor(level).compress(plaintext)


def decompress(frame: Bytes, size: int) -> bytes:
    """Decompress to exactly `size` bytes. restic's small frames do not state their size."""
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
    plaintext = io.BytesIO()
    plaintext.writelines(decompress_in_pieces(frame, limit))
    return plaintext.getvalue()


def decompress_in_pieces(frame: Bytes, limit: int) -> Iterator[bytes]:
    size = 0
    try:
        if zstandard.frame_content_size(frame) <= limit:
            with _contexts.decompressor.stream_reader(frame, read_across_frames=True) as reader:
                while size <= limit:
                    if not (piece := reader.read(_PIECE)):
                        return
                    size += len(piece)
                    yield piece
    except zstandard.ZstdError as error:
        raise DamageError(f"it cannot be decompressed: {error}") from None
    raise DamageError(f"it decompresses to more than the limit of {limit >> 20} MiB")


def _compressor(level: int) -> zstandard.ZstdCompressor:
    compressors = _contexts.compressors
    if level not in compressors:
        compressors[level] = zstandard.ZstdCompressor(level)
    return compressors[level]
