"""Merges the wanted blobs of each pack into byte ranges, so that few requests fetch them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cloudrestic.format.batch import RECORD, Batch, Bytes
from cloudrestic.format.limits import MIB
from cloudrestic.repository.index.blob_index import BlobLocation

MAX_SPAN = 24 * MIB
"""A pack of the usual size fits in one request, which costs a server less than several ranges."""
MAX_GAP = 1 * MIB
"""Downloading this many unwanted bytes takes about as long as another request."""


class Span(NamedTuple):
    """A byte range of a pack, which one request downloads."""

    pack: int
    offset: int
    length: int
    blobs: list[tuple[BlobLocation, bytes]]
    """The location and ID of each wanted blob in the range, in order of offset."""


def join_spans(
    blobs: Iterable[tuple[BlobLocation, bytes]], max_gap: int = MAX_GAP, max_span: int = MAX_SPAN
) -> Iterator[Span]:
    """Group blobs into spans. A span exceeds `max_span` only if its first blob does."""
    members: list[tuple[BlobLocation, bytes]] = []
    pack = start = end = 0
    for member in sorted(blobs):
        place = member[0]
        place_end = place.offset + place.length
        if members and (
            place.pack != pack or place.offset - end > max_gap or place_end - start > max_span
        ):
            yield Span(pack, start, end - start, members)
            members = []
        if not members:
            pack, start, end = place.pack, place.offset, place_end
        members.append(member)
        end = max(end, place_end)
    if members:
        yield Span(pack, start, end - start, members)


def split_span(span: Span, length: int) -> list[Span]:
    """Split a span into adjacent parts of about this length, without cutting a blob."""
    parts, first, start, end = [], 0, span.offset, span.offset
    for number, ((_, offset, size, _), _) in enumerate(span.blobs):
        if end - start >= length and offset >= end:
            parts.append(Span(span.pack, start, end - start, span.blobs[first:number]))
            first, start = number, end
        end = max(end, offset + size)
    return [*parts, Span(span.pack, start, end - start, span.blobs[first:])]


def batch_in(span: Span, fetched: Bytes) -> Batch:
    """Return the encrypted blobs of a downloaded span. If it is truncated, so are they."""
    pack = RECORD.pack
    records = [pack(id, offset, length, size) for (_, offset, length, size), id in span.blobs]
    return Batch(fetched, b"".join(records), span.offset)
