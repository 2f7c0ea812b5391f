"""Encodes and decodes index files, which list the blobs in each pack."""

import struct
from binascii import unhexlify
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress
from operator import not_
from typing import NamedTuple

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.codec import BLOB_LIMITS
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.ids import ID_SIZE, BlobType, parse_id
from cloudrestic.format.pack import PackedBlob, pack_size_from_totals

BLOBS_PER_FILE = 50_000
RECORD = struct.Struct("=32sIII")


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


class _Index(msgspec.Struct):
    """The JSON of an index file, with its packs not yet decoded."""

    packs: list[msgspec.Raw] | None = None
    cloudrestic_condemned: list[str] | None = None


# The bare list is the legacy form. Packs are decoded one by one to keep memory flat.
_index_decoder: msgspec.json.Decoder[_Index | list[msgspec.Raw]] = msgspec.json.Decoder(
    _Index | list[msgspec.Raw]
)
_pack_decoder = msgspec.json.Decoder(_Pack)


def encode_pack_entry(pack: IndexedPack) -> bytes:
    blobs = [
        _Blob(b.id.hex(), b.type, b.offset, b.length, b.uncompressed_length) for b in pack.blobs
    ]
    return msgspec.json.encode({"id": pack.id, "blobs": blobs})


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
    return _compact(pack.id, pack.blobs, [blob.id for blob in pack.blobs])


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
    pack = decode(_pack_decoder, entry)
    blobs, limit = pack.blobs or [], min(BLOB_LIMITS.values())
    uncompressed_limit = limit if allow_compressed else 0
    with suppress(ValueError):
        ids, lengths = [unhexlify(b.id) for b in blobs], [b.length for b in blobs]
        if (
            set(map(len, ids)) == {ID_SIZE}
            and OVERHEAD <= min(lengths) <= max(lengths) <= limit
            and max([b.uncompressed_length or 0 for b in blobs]) <= uncompressed_limit
        ):
            return _compact(parse_id(pack.id).hex(), blobs, ids)
    return compact(_decode_pack(entry, allow_compressed))


def _compact(id: str, blobs: Sequence[PackedBlob | _LenientBlob], ids: list[bytes]) -> CompactPack:
    lengths, sizes = [b.length for b in blobs], [b.uncompressed_length or 0 for b in blobs]
    records = list(map(RECORD.pack, ids, [b.offset for b in blobs], lengths, sizes))
    tree = BlobType.TREE
    is_tree = [b.type is tree for b in blobs]
    return CompactPack(
        id,
        pack_size_from_totals(sum(lengths), len(blobs), compressed=len(blobs) - sizes.count(0)),
        # An empty blob cannot be compressed.
        max(compress(lengths, map(not_, sizes)), default=0) > OVERHEAD,
        memoryview(b"".join(compress(records, map(not_, is_tree)))),
        memoryview(b"".join(compress(records, is_tree))),
    )


def check_lengths(blobs: Iterable[PackedBlob], *, allow_compressed: bool) -> None:
    for blob in blobs:
        limit = BLOB_LIMITS[blob.type]
        if not OVERHEAD <= blob.length <= 2 * limit or blob.uncompressed_length > limit:
            raise DamageError(f"it gives blob {blob.id.hex()} a length that is out of range")
        if blob.uncompressed_length and not allow_compressed:
            raise DamageError("it lists compressed blobs, which version 1 does not have")
