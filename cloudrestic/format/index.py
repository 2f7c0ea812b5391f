"""Index files: which blobs each pack holds."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.codec import BLOB_LIMITS
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.documents import UInt32, decode
from cloudrestic.format.ids import BlobType, parse_id
from cloudrestic.format.pack import PackedBlob

BLOBS_PER_FILE = 50_000


class IndexedPack(NamedTuple):
    id: str
    blobs: list[PackedBlob]


class Index(NamedTuple):
    packs: Iterator[IndexedPack]
    """Lazy: a malformed entry raises when its turn comes."""
    condemned: list[str]
    """Our addition, which restic ignores: packs that a prune has resolved to delete."""
    is_legacy: bool


class _Blob(msgspec.Struct, omit_defaults=True, gc=False):
    id: str
    type: BlobType
    offset: UInt32
    length: UInt32
    uncompressed_length: UInt32 = 0


class _LenientBlob(msgspec.Struct, gc=False):
    id: str
    type: BlobType
    offset: UInt32 = 0
    length: UInt32 = 0
    uncompressed_length: UInt32 | None = 0


class _Pack(msgspec.Struct):
    id: str
    blobs: list[_LenientBlob] | None = None


class _Index(msgspec.Struct):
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


def encode_verdict(condemned: Iterable[str]) -> bytes:
    """An index file that lists no pack, and condemns these."""
    return msgspec.json.encode(_Index([], sorted(condemned))) + b"\n"


def decode_index(document: bytes, *, allow_compressed: bool) -> Index:
    index = decode(_index_decoder, document)
    is_legacy = isinstance(index, list)
    if isinstance(index, list):
        index = _Index(index)
    condemned = [parse_id(id).hex() for id in index.cloudrestic_condemned or ()]
    return Index(_decode_packs(index.packs or (), allow_compressed), condemned, is_legacy)


def _decode_packs(entries: Iterable[msgspec.Raw], allow_compressed: bool) -> Iterator[IndexedPack]:
    for entry in entries:
        pack = decode(_pack_decoder, entry)
        blobs = [
            PackedBlob(b.type, parse_id(b.id), b.offset, b.length, b.uncompressed_length or 0)
            for b in pack.blobs or ()
        ]
        check_lengths(blobs, allow_compressed=allow_compressed)
        yield IndexedPack(parse_id(pack.id).hex(), blobs)


def check_lengths(blobs: Iterable[PackedBlob], *, allow_compressed: bool) -> None:
    for blob in blobs:
        limit = BLOB_LIMITS[blob.type]
        if not OVERHEAD <= blob.length <= 2 * limit or blob.uncompressed_length > limit:
            raise DamageError(f"it gives blob {blob.id.hex()} a length beyond the limits")
        if blob.uncompressed_length and not allow_compressed:
            raise DamageError("it lists compressed blobs, which version 1 does not have")
