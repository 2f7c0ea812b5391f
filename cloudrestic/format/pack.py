"""Encodes and decodes the header of a pack file, and computes pack sizes.

A pack is `sealed blob || ... || sealed blob || sealed header || length of the sealed header`.
"""

import struct
from collections.abc import Sequence
from itertools import compress
from operator import not_

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.batch import LENGTH, RECORD, UNCOMPRESSED_LENGTH, Bytes, column
from cloudrestic.format.crypto import OVERHEAD, Key
from cloudrestic.format.ids import BlobType
from cloudrestic.native import decode_pack_header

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
    return sum(footprint(b.length, b.uncompressed_length) for b in blobs) + OVERHEAD + _LENGTH.size


def packed_size(records: Bytes) -> int:
    """Return the bytes that these sealed blobs add to a pack, including their header entries."""
    sizes = column(records, UNCOMPRESSED_LENGTH).tolist()
    plain = sizes.count(0)
    header = plain * _PLAIN.size + (len(sizes) - plain) * _COMPRESSED.size
    return sum(column(records, LENGTH)) + header


def plaintext_size(records: Bytes) -> int:
    """Return the size that these sealed blobs have when they are opened."""
    sizes = column(records, UNCOMPRESSED_LENGTH).tolist()
    stored = compress(column(records, LENGTH), map(not_, sizes)) if 0 in sizes else ()
    return sum(sizes) + sum(stored) - OVERHEAD * sizes.count(0)


def encode_header(type: BlobType, records: bytes) -> bytes:
    kind, plain, compressed = _TYPES.index(type), _PLAIN.pack, _COMPRESSED.pack
    return b"".join(
        [
            compressed(2 + kind, length, size, id) if size else plain(kind, length, id)
            for id, _, length, size in RECORD.iter_unpack(records)
        ]
    )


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


def header_records(header: bytes) -> dict[BlobType, bytes]:
    """Decode a header into the records of each type of blob."""
    if usual := decode_pack_header(header):
        return dict.fromkeys(_TYPES, b"") | {_TYPES[usual[0]]: usual[1]}
    return records_by_type(decode_header(header))


def records_by_type(blobs: Sequence[PackedBlob]) -> dict[BlobType, bytes]:
    def record(b: PackedBlob) -> bytes:
        if b.offset >> 32:
            raise DamageError("it lists more than a pack can hold")
        return RECORD.pack(b.id, b.offset, b.length, b.uncompressed_length)

    return {type: b"".join([record(b) for b in blobs if b.type is type]) for type in _TYPES}
