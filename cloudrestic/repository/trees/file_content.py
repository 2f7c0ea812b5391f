"""Reads the content of files in a snapshot, either in sequence or at any offset."""

import bisect
import itertools
import threading
from array import array
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import TypeVar, cast

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType
from cloudrestic.format.limits import MIB
from cloudrestic.format.node import Node
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import Span, join_spans
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.runtime.workers import map_ahead

T = TypeVar("T")

Piece = tuple[int, BlobLocation, bytes]

_Step = tuple[T | None, tuple[BlobLocation, bytes] | None]
"""Either an item, or the location and ID of a blob."""

_SPAN = 8 * MIB
_BATCH_BYTES = 16 * MIB
_BATCH_ITEMS = 4096


def pieces(reader: Reader, node: Node) -> Iterator[Piece]:
    """Yield the offset in the file, the location and the ID of each of a file's blobs."""
    offset = 0
    for id in node.blob_ids():
        place = reader.locate(BlobType.DATA, id)[0]
        yield offset, place, id
        offset += place.size


class FileLayout:
    """The blobs of one file, which are located once, however often they are gone through."""

    __slots__ = ("_node", "_places", "size")

    def __init__(self, reader: Reader, node: Node) -> None:
        _expect_content(node)
        self._node = node
        self._places = reader.locate_all(node.content or b"")
        self.size = sum([place.size for place in self._places])
        """The file's size by its blobs. Old restic stored the size from before a file grew."""

    def __iter__(self) -> Iterator[Piece]:
        """Do as `pieces`."""
        offset = 0
        for place, id in zip(self._places, self._node.blob_ids(), strict=True):
            yield offset, place, id
            offset += place.size


def size_of(reader: Reader, node: Node) -> int:
    return FileLayout(reader, node).size


def load_blobs(
    reader: Reader, wanted: Iterable[tuple[BlobLocation, bytes]]
) -> dict[bytes, bytes | DamageError]:
    """Load data blobs with few requests, which run in parallel."""

    def load(span: Span) -> list[tuple[bytes, bytes | DamageError]]:
        return list(reader.load_span(span))

    spans = list(join_spans(set(wanted), max_span=_SPAN))
    loaded = map_ahead(load, spans, reader.connections) if len(spans) > 1 else map(load, spans)
    return {id: blob for blobs in loaded for id, blob in blobs}


def with_content(reader: Reader, items: Iterable[tuple[T, Node]]) -> Iterator[T | bytes]:
    """Yield each item, and then its node's content in pieces. The next batch is prefetched."""

    def steps() -> Iterator[_Step[T]]:
        for item, node in items:
            yield item, None
            if node.type == "file":
                yield from ((None, (place, id)) for _, place, id in pieces(reader, node))

    def batches() -> Iterator[list[_Step[T]]]:
        batch, size = [], 0
        for step in steps():
            batch.append(step)
            size += step[1][0].size if step[1] else 0
            if size >= _BATCH_BYTES or len(batch) >= _BATCH_ITEMS:
                yield batch
                batch, size = [], 0
        yield batch

    def fetch(batch: list[_Step[T]]) -> tuple[list[_Step[T]], dict[bytes, bytes | DamageError]]:
        return batch, load_blobs(reader, (blob for _, blob in batch if blob))

    for batch, blobs in map_ahead(fetch, batches(), 2):
        for item, blob in batch:
            yield _intact(blobs[blob[1]]) if blob else cast(T, item)


class BlobCache:
    """Keeps the most recently used data blobs, up to `room` bytes. It is thread-safe."""

    def __init__(self, room: int) -> None:
        self.room = room
        self._blobs: OrderedDict[bytes, bytes] = OrderedDict()
        self._size = 0
        self._mutex = threading.Lock()

    def get(self, id: bytes) -> bytes | None:
        with self._mutex:
            if id in self._blobs:
                self._blobs.move_to_end(id)
            return self._blobs.get(id)

    def put(self, id: bytes, blob: bytes) -> None:
        with self._mutex:
            self._size += len(blob) - len(self._blobs.get(id, b""))
            self._blobs[id] = blob
            while self._size > self.room and len(self._blobs) > 1:
                self._size -= len(self._blobs.popitem(last=False)[1])


class FileContent:
    """Gives random access to one file. It reads ahead only while the reads are sequential."""

    def __init__(self, reader: Reader, node: Node, cache: BlobCache) -> None:
        _expect_content(node)
        self._ids = list(node.blob_ids())
        self._starts = array("Q")
        self.size = 0
        for offset, place, _ in pieces(reader, node):
            self._starts.append(offset)
            self.size += place.size
        self._cache = cache
        self._run_start = self._run_end = 0

    def read(self, reader: Reader, offset: int, length: int) -> bytes:
        """Return `length` bytes from `offset` on. The result is short only at the file's end."""
        end = min(offset + length, self.size)
        if offset >= end:
            return b""
        if offset != self._run_end:
            self._run_start = offset
        self._run_end = end
        first = bisect.bisect_right(self._starts, offset) - 1
        ids = self._ids[first : bisect.bisect_left(self._starts, end)]
        blobs: dict[bytes, bytes | DamageError] = {
            id: kept for id in ids if (kept := self._cache.get(id)) is not None
        }
        if not all(id in blobs for id in ids):
            ahead = min((offset - self._run_start) // 2, self._cache.room // 3)
            wanted = self._ids[first : bisect.bisect_left(self._starts, end + ahead)]
            lacking = itertools.filterfalse(blobs.__contains__, wanted)
            fetched = load_blobs(reader, ((reader.locate(BlobType.DATA, i)[0], i) for i in lacking))
            for id in wanted:
                if isinstance(blob := fetched.get(id), bytes):
                    self._cache.put(id, blob)
            blobs |= fetched
        views = (
            memoryview(_intact(blobs[id]))[max(0, offset - start) : end - start]
            for id, start in zip(ids, self._starts[first : first + len(ids)], strict=True)
        )
        return b"".join(views)


def _expect_content(node: Node) -> None:
    if node.size and not node.content:
        raise DamageError("the snapshot does not list its content")


def _intact(blob: bytes | DamageError) -> bytes:
    if isinstance(blob, DamageError):
        raise blob
    return blob
