"""Builds one pack of the destination from blobs of the source, in a thread or on a worker."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.format.batch import Batch
from cloudrestic.format.ids import BlobType
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.packs.pack_writer import build_pack
from cloudrestic.repository.packs.spans import Span, batch_in
from cloudrestic.repository.storage.layout import FileType

_BUILDING = threading.Lock()
"""Ensures that only one task at a time holds both its blobs and the pack built from them."""


class PackRequest(NamedTuple):
    """The blobs that one task copies into one new pack."""

    type: BlobType
    spans: Sequence[tuple[str, Span]]
    """The ranges to read, each with the ID of its source pack."""


class CopiedPack(NamedTuple):
    """The outcome of one task. It has no `id` and no `records` if no blob could be read."""

    id: str
    records: bytes
    unreadable: list[bytes]
    """The IDs of the blobs that were damaged, for which another copy must be tried."""


def copy_blobs(source: Handle, destination: Handle, request: PackRequest) -> CopiedPack:
    """Read the requested blobs, encrypt them with the destination's key, and store one pack."""
    sealed, unreadable = [], []
    for pack, span in request.spans:
        for result in destination.codec.reseal(
            source.codec, request.type, _read(source, pack, span)
        ):
            source.job.check()
            if isinstance(result, Batch):
                sealed.append(result)
            else:
                unreadable.append(result)
    if not sealed:
        return CopiedPack("", b"", unreadable)
    with _BUILDING:
        data, records = build_pack(destination.codec, request.type, sealed)
        sealed.clear()
    id = destination.storage.save(FileType.PACK, data, is_data=request.type is BlobType.DATA)
    return CopiedPack(id, records, unreadable)


def _read(source: Handle, pack: str, span: Span) -> Batch:
    try:
        return batch_in(span, source.storage.read(FileType.PACK, pack, span.offset, span.length))
    except DamageError:
        return batch_in(span, b"")
