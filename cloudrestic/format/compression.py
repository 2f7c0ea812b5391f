"""Compresses and decompresses with zstd, with a size limit on all decompressed data."""

import io
import threading
from array import array
from collections.abc import Iterator, Sequence
from typing import Literal

import zstandard

from cloudrestic.errors import DamageError
from cloudrestic.format.small_inputs import Bytes

Compression = Literal["auto", "off", "fastest", "better", "max"]
"""The values of `Settings.compression`."""

LEVELS: dict[Compression, int] = {"auto": 3, "off": 3, "fastest": 1, "better": 7, "max": 11}
"""The zstd level of each mode. `off` applies to file data only: metadata is still compressed."""

_PIECE = 1 << 20
_CAN_BATCH = "multi_decompress_to_buffer" in zstandard.backend_features


class _Contexts(threading.local):
    """The zstd contexts of one thread."""

    def __init__(self) -> None:
        self.compressors: dict[int, zstandard.ZstdCompressor] = {}
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(plaintext: bytes | bytearray, level: int) -> bytes:
    return _compressor(level).compress(plaintext)


def compress_all(plaintexts: Sequence[bytes | bytearray], level: int) -> Sequence[Bytes]:
    """Compress many plaintexts with one release of the GIL. No plaintext may be empty."""
    if len(plaintexts) < 2 or not _CAN_BATCH:
        return [compress(plaintext, level) for plaintext in plaintexts]
    return _as_list(_compressor(level).multi_compress_to_buffer(list(plaintexts)))


def decompress_all(frames: Sequence[Bytes], sizes: Sequence[int]) -> Sequence[Bytes]:
    """Decompress many frames with one release of the GIL. One bad frame fails them all."""
    if len(frames) < 2 or not _CAN_BATCH:
        return list(map(decompress, frames, sizes))
    try:
        batch = _contexts.decompressor.multi_decompress_to_buffer(
            list(frames), decompressed_sizes=array("Q", sizes).tobytes()
        )
    except (zstandard.ZstdError, ValueError) as error:
        raise DamageError(f"it cannot be decompressed: {error}") from None
    return _as_list(batch)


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


def _as_list(batch: zstandard.BufferWithSegmentsCollection) -> list[memoryview]:
    return [memoryview(batch[i]) for i in range(len(batch))]  # type: ignore[arg-type]
