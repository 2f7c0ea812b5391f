"""Encodes and decodes index files, which list the blobs in each pack."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import compress
from operator import not_
from typing import NamedTuple

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import LENGTH, OFFSET, RECORD, UNCOMPRESSED_LENGTH, column, rows
from cloudrestic.format.codec import BLOB_LIMITS
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.ids import BlobType, parse_id
from cloudrestic.format.pack import PackedBlob, pack_size, packed_size, records_by_type
from cloudrestic.native import decode_indexed_blobs

BLOBS_PER_FILE = 50_000


class IndexedPack(NamedTuple):
    """A pack and its blobs, as an index file lists them."""

    id: str
    blobs: list[PackedBlob]


class CompactPack(msgspec.Struct, array_like=True, gc=False):
    """A pack's index entry, with its blobs packed as the `RECORD`s that the blob table takes."""

    id: str
    size: int
    holds_uncompressed: bool
    data: memoryview
    trees: memoryview


class Index(NamedTuple):
    """A decoded index file."""

    packs: Iterator[IndexedPack]
    """The packs. They are decoded lazily, so a malformed entry raises when it is reached."""
    compact: Iterator[CompactPack]
    """The same packs, for callers that do not need an object for each blob."""
    condemned: list[str]
    """The packs that a prune has decided to delete. restic ignores this field."""
    is_legacy: bool


class _Blob(msgspec.Struct, omit_defaults=True, gc=False):
    """The JSON of a blob's entry, as it is written."""

    id: str
    type: BlobType
    offset: UInt32
    length: UInt32
    uncompressed_length: UInt32 = 0


class _LenientBlob(msgspec.Struct, gc=False):
    """The JSON of a blob's entry, as it is read: other programs may omit fields."""

    id: str
    type: BlobType
    offset: UInt32 = 0
    length: UInt32 = 0
    uncompressed_length: UInt32 | None = 0


class _Pack(msgspec.Struct):
    """The JSON of a pack's entry."""

    id: str
    blobs: list[_LenientBlob] | None = None


class _UndecodedPack(msgspec.Struct):
    """The JSON of a pack's entry, with its blobs not yet decoded."""

    id: str
    blobs: msgspec.Raw = msgspec.Raw()


class _Index(msgspec.Struct):
    """The JSON of an index file, with its packs not yet decoded."""

    packs: list[msgspec.Raw] | None = None
    cloudrestic_condemned: list[str] | None = None


# The bare list is the legacy form. Packs are decoded one by one to keep memory flat.
_index_decoder: msgspec.json.Decoder[_Index | list[msgspec.Raw]] = msgspec.json.Decoder(
    _Index | list[msgspec.Raw]
)
_pack_decoder = msgspec.json.Decoder(_Pack)
_undecoded_pack_decoder = msgspec.json.Decoder(_UndecodedPack)


def encode_pack_entry(pack: IndexedPack) -> bytes:
    blobs = [
        _Blob(b.id.hex(), b.type, b.offset, b.length, b.uncompressed_length) for b in pack.blobs
    ]
    return msgspec.json.encode({"id": pack.id, "blobs": blobs})


def encode_records(id: str, type: BlobType, records: bytes) -> bytes:
    """Do as `encode_pack_entry`, for a pack whose blobs have one type."""
    blobs = [
        _Blob(blob.hex(), type, offset, length, size)
        for blob, offset, length, size in RECORD.iter_unpack(records)
    ]
    return msgspec.json.encode({"id": id, "blobs": blobs})


def encode_index(pack_entries: Iterable[bytes]) -> bytes:
    return b'{"packs":[%b]}\n' % b",".join(pack_entries)


def encode_condemned(condemned: Iterable[str]) -> bytes:
    """Encode an index file that lists no packs, and marks these packs for deletion."""
    return msgspec.json.encode(_Index([], sorted(condemned))) + b"\n"


def decode_index(document: bytes, *, allow_compressed: bool) -> Index:
    index = decode(_index_decoder, document)
    is_legacy = isinstance(index, list)
    if isinstance(index, list):
        index = _Index(index)
    condemned = [parse_id(id).hex() for id in index.cloudrestic_condemned or ()]
    entries = index.packs or ()
    return Index(
        (_decode_pack(entry, allow_compressed) for entry in entries),
        (_decode_compact(entry, allow_compressed) for entry in entries),
        condemned,
        is_legacy,
    )


def compact(pack: IndexedPack) -> CompactPack:
    return compact_records(pack.id, records_by_type(pack.blobs))


def compact_records(id: str, records: Mapping[BlobType, bytes]) -> CompactPack:
    data, trees = records.get(BlobType.DATA, b""), records.get(BlobType.TREE, b"")
    lengths, sizes = column(both := data + trees, LENGTH), column(both, UNCOMPRESSED_LENGTH)
    # An empty blob cannot be compressed.
    holds_uncompressed = max(compress(lengths, map(not_, sizes)), default=0) > OVERHEAD
    size = pack_size([]) + packed_size(both)
    return CompactPack(id, size, holds_uncompressed, memoryview(data), memoryview(trees))


def digest_listing(pack: CompactPack) -> bytes:
    """Hash a pack's list of blobs, so that two lists can be compared whatever their order."""
    digest = hashlib.sha256(b"%d " % len(pack.data))
    for records in (pack.data, pack.trees):
        offsets = column(records, OFFSET).tolist()
        if offsets == sorted(offsets):
            digest.update(records)
        else:
            digest.update(b"".join(r for _, r in sorted(zip(offsets, rows(records), strict=True))))
    return digest.digest()


def _decode_pack(entry: msgspec.Raw, allow_compressed: bool) -> IndexedPack:
    pack = decode(_pack_decoder, entry)
    blobs = [
        PackedBlob(b.type, parse_id(b.id), b.offset, b.length, b.uncompressed_length or 0)
        for b in pack.blobs or ()
    ]
    check_lengths(blobs, allow_compressed=allow_compressed)
    return IndexedPack(parse_id(pack.id).hex(), blobs)


def _decode_compact(entry: msgspec.Raw, allow_compressed: bool) -> CompactPack:
    """Decode an entry on the fast path. Anything unusual takes the slow one, with its errors."""
    limit = min(BLOB_LIMITS.values())
    with suppress(DamageError):
        pack = decode(_undecoded_pack_decoder, entry)
        if usual := decode_indexed_blobs(pack.blobs):
            type, records = BlobType.TREE if usual[0] else BlobType.DATA, usual[1]
            lengths, sizes = column(records, LENGTH), column(records, UNCOMPRESSED_LENGTH)
            fits = OVERHEAD <= min(lengths) <= max(lengths) <= limit
            if fits and max(sizes) <= limit * allow_compressed:
                return compact_records(parse_id(pack.id).hex(), {type: records})
    return compact(_decode_pack(entry, allow_compressed))


def check_lengths(blobs: Iterable[PackedBlob], *, allow_compressed: bool) -> None:
    for blob in blobs:
        limit = BLOB_LIMITS[blob.type]
        if not OVERHEAD <= blob.length <= 2 * limit or blob.uncompressed_length > limit:
            raise DamageError(f"it gives blob {blob.id.hex()} a length that is out of range")
        if blob.uncompressed_length and not allow_compressed:
            raise DamageError("it lists compressed blobs, which version 1 does not have")
