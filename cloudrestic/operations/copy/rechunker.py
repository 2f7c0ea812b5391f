"""Splits large files into chunks again, using the destination's chunker parameters."""

import hashlib
from collections.abc import Iterator

from msgspec import Raw

from cloudrestic.format.chunker import MIN_CHUNK, Chunker
from cloudrestic.format.documents import edit
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.tree import split_entries
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.repository.trees.rewriter import Entry, TreeRewriter
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead


class Rechunker(TreeRewriter):
    """Rewrites trees so that their large files are chunked as the destination would chunk them.

    The new chunks and trees go to `writer`. Blobs that stay unchanged are marked in `needed`.
    """

    def __init__(
        self,
        source: Session,
        reader: BlobReader,
        needed: NeededBlobs,
        writer: BlobWriter,
        polynomial: int,
    ) -> None:
        super().__init__(source.job)
        self.bytes_added = 0
        self._reader = reader
        self._needed = needed
        self._writer = writer
        self._threads = source.connections
        self._chunker = Chunker(polynomial)
        self._contents: dict[bytes, bytes] = {}
        """The new blob list of each file, by a digest of its old blob list."""
        self._meter = Meter(source.job, "copy", 0)

    def load(self, id: bytes) -> list[Raw]:
        return split_entries(self._reader.load(BlobType.TREE, id))

    def save(self, tree: bytes) -> bytes:
        return self._store(BlobType.TREE, tree)

    def keep(self, id: bytes) -> None:
        self._needed.mark(BlobType.TREE, id)

    def file(self, entry: Raw, node: Node, path: bytes) -> Entry:
        ids = list(node.blob_ids())
        sizes = [self._reader.locate(BlobType.DATA, id)[0].size for id in ids]
        if len(ids) <= 1 and sum(sizes) <= MIN_CHUNK:  # No polynomial would split this file.
            for id in ids:
                self._needed.mark(BlobType.DATA, id)
            return entry
        digest = hashlib.sha256(node.content or b"").digest()
        if digest not in self._contents:
            self._contents[digest] = b"".join(self._cut(ids))
        if (content := self._contents[digest]) == node.content:
            return entry
        return edit(entry, content=content.hex(" ", ID_SIZE).split())

    def _cut(self, ids: list[bytes]) -> Iterator[bytes]:
        blobs = map_ahead(lambda id: self._reader.load(BlobType.DATA, id), ids, self._threads)
        rest = memoryview(b"")

        def read_into(buffer: memoryview) -> int:
            nonlocal rest
            while not rest and (blob := next(blobs, None)) is not None:
                rest = memoryview(blob)
            count = min(len(rest), len(buffer))
            buffer[:count], rest = rest[:count], rest[count:]
            return count

        for chunk in self._chunker.split(read_into):
            self._job.check()
            self._meter.advance(len(chunk))
            yield self._store(BlobType.DATA, chunk)

    def _store(self, type: BlobType, plaintext: bytes) -> bytes:
        [(id, size)] = self._writer.save(type, [plaintext])
        self.bytes_added += size
        return id
