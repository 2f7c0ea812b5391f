"""Builds one pack of the destination from blobs of the source, in a thread or on a worker."""

import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.format.codec import SealedBlob
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import IndexedPack
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.packs.pack_writer import build_pack
from cloudrestic.repository.packs.spans import Span, sealed_blobs
from cloudrestic.repository.storage.layout import FileType

_BUILDING = threading.Lock()
"""Ensures that only one task at a time holds both its blobs and the pack built from them."""


class PackRequest(NamedTuple):
    """The blobs that one task copies into one new pack."""

    type: BlobType
    spans: Sequence[tuple[str, Span]]
    """The ranges to read, each with the ID of its source pack."""


class CopiedPack(NamedTuple):
    """The outcome of one task. `pack` is None if no blob could be read."""

    pack: IndexedPack | None
    unreadable: list[bytes]
    """The IDs of the blobs that were damaged, for which another copy must be tried."""


def copy_blobs(source: Handle, destination: Handle, request: PackRequest) -> CopiedPack:
    """Read the requested blobs, encrypt them with the destination's key, and store one pack."""
    sealed, unreadable = [], []
    for pack, span in request.spans:
        for (_, blob_id), blob in zip(
            span.blobs, _resealed(source, destination, request.type, pack, span), strict=True
        ):
            source.job.check()
            if isinstance(blob, DamageError):
                unreadable.append(blob_id)
            else:
                sealed.append(blob)
    if not sealed:
        return CopiedPack(None, unreadable)
    with _BUILDING:
        data, placed = build_pack(destination.codec, sealed)
        sealed.clear()
    id = destination.storage.save(FileType.PACK, data, is_data=request.type is BlobType.DATA)
    return CopiedPack(IndexedPack(id, placed), unreadable)


def _resealed(
    source: Handle, destination: Handle, type: BlobType, pack: str, span: Span
) -> Iterator[SealedBlob | DamageError]:
    try:
        fetched = source.storage.read(FileType.PACK, pack, span.offset, span.length)
    except DamageError:
        fetched = b""
    return destination.codec.reseal(source.codec, sealed_blobs(type, span, memoryview(fetched)))
