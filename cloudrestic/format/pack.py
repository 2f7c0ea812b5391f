"""Encodes and decodes the header of a pack file, and computes pack sizes.

A pack is `sealed blob || ... || sealed blob || sealed header || length of the sealed header`.
"""

import hashlib
import struct
from collections.abc import Iterable, Sequence

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.crypto import OVERHEAD, Key
from cloudrestic.format.ids import BlobType

_PLAIN = struct.Struct("<BI32s")
_COMPRESSED = struct.Struct("<BII32s")
_LENGTH = struct.Struct("<I")
_TYPES = (BlobType.DATA, BlobType.TREE)


class PackedBlob(msgspec.Struct, frozen=True, gc=False):
    """The position of a blob in its pack."""

    type: BlobType
    id: bytes
    offset: int
    length: int
    """The length of the sealed blob."""
    uncompressed_length: int
    """The length of the plaintext, or 0 if the blob is not compressed."""


def footprint(length: int, uncompressed_length: int) -> int:
    """Return the bytes that a blob adds to its pack, including its header entry."""
    return length + (_COMPRESSED.size if uncompressed_length else _PLAIN.size)


def pack_size(blobs: Sequence[PackedBlob]) -> int:
    """Return the size of the pack that holds these blobs."""
    compressed = sum(blob.uncompressed_length > 0 for blob in blobs)
    return pack_size_from_totals(sum(b.length for b in blobs), len(blobs), compressed=compressed)


def pack_size_from_totals(sealed_bytes: int, count: int, *, compressed: int) -> int:
    """Return the size of a pack of `count` blobs, of which `compressed` are compressed."""
    header = compressed * _COMPRESSED.size + (count - compressed) * _PLAIN.size
    return sealed_bytes + header + OVERHEAD + _LENGTH.size


def encode_header(blobs: Iterable[PackedBlob]) -> bytes:
    return b"".join(
        _COMPRESSED.pack(2 + _TYPES.index(b.type), b.length, b.uncompressed_length, b.id)
        if b.uncompressed_length
        else _PLAIN.pack(_TYPES.index(b.type), b.length, b.id)
        for b in blobs
    )


def digest_listing(blobs: Iterable[PackedBlob]) -> bytes:
    """Hash a pack's list of blobs, so that two lists can be compared whatever their order."""
    ordered = sorted(blobs, key=lambda blob: blob.offset)
    offsets = repr([blob.offset for blob in ordered]).encode()
    return hashlib.sha256(encode_header(ordered) + offsets).digest()


def seal_trailer(key: Key, header: bytes) -> bytes:
    """Return the end of a pack: the sealed header and its length."""
    sealed = key.seal(header)
    return sealed + _LENGTH.pack(len(sealed))


def trailer_size(pack: bytes) -> int:
    """Return the size of the trailer, given a pack or its last bytes."""
    end = len(pack) - _LENGTH.size
    length: int = _LENGTH.unpack_from(pack, end)[0] if end >= 0 else 0
    if not OVERHEAD + _PLAIN.size <= length <= limits.PACK_HEADER:
        raise DamageError("its length is not valid")
    return length + _LENGTH.size


def open_trailer(key: Key, pack: bytes) -> bytes:
    """Return the decrypted header, given a pack or its last bytes."""
    if (size := trailer_size(pack)) > len(pack):
        raise DamageError("its length is not valid")
    return key.unseal(memoryview(pack)[-size : -_LENGTH.size])


def decode_header(header: bytes) -> list[PackedBlob]:
    blobs = []
    position = offset = 0
    while position < len(header):
        kind = header[position]
        entry = _COMPRESSED if kind & 2 else _PLAIN
        if kind > 3 or position + entry.size > len(header):
            raise DamageError("it has an entry that is not valid")
        _, length, *uncompressed, id = entry.unpack_from(header, position)
        blobs.append(PackedBlob(_TYPES[kind & 1], id, offset, length, sum(uncompressed)))
        position += entry.size
        offset += length
    return blobs
