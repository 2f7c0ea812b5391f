"""The content of files, turned into stored blobs by two pools of threads.

Readers read and cut; sealers hash, compress and encrypt. So one large file uses every core.
Small files travel in batches, because a hand-over between threads costs more than such a file.
"""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Self

from cloudrestic.files.source import Entry, Source
from cloudrestic.format.chunker import MIN_CHUNK, Chunker
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.operations.backup.tally import Added, Tally
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime.workers import Workers, cpu_count

_BATCH_FILES = 256
_BATCH_BYTES = 2 << 20


class Content:
    """A file's blobs. The fields are final once `ContentSaver.wait` has returned."""

    __slots__ = ("added", "batch", "entry", "error", "ids", "size")

    def __init__(self, entry: Entry, batch: "_Batch") -> None:
        self.entry = entry
        self.batch = batch
        self.ids = bytearray()
        self.size = 0
        self.added = Added()
        self.error: OSError | None = None


class _Batch:
    def __init__(self) -> None:
        self.tasks = 1
        """Its reader, and the sealing tasks that the reader has handed on."""
        self.done = threading.Event()
        self.seconds = 0.0
        self.started = 0.0


_Chunk = tuple[Content, int, bytes]
"""A file, the offset of this chunk's ID in its `ids`, and the chunk."""


class ContentSaver:
    """`save` and `wait` are for one thread."""

    def __init__(
        self, repo: Repository, writer: BlobWriter, source: Source, tally: Tally, readers: int
    ) -> None:
        self._job = repo.job
        self._writer = writer
        self._source = source
        self._tally = tally
        self._polynomial = repo.config.polynomial
        self._chunkers: list[Chunker] = []
        self._mutex = threading.Lock()
        self._small: list[Content] = []
        self._small_bytes = 0
        self._pools = ExitStack()
        self._sealers = self._pools.enter_context(
            Workers(repo.job, "seal", cpu_count(), repo.budget.plaintext)
        )
        self._readers = self._pools.enter_context(Workers(repo.job, "read", readers, 4 * readers))

    def save(self, file: Entry) -> Content:
        if file.node.size > MIN_CHUNK or self._source.is_stream:
            content = Content(file, _Batch())
            self._readers.submit(partial(self._read, [content], small=False))
            return content
        content = Content(file, self._small[0].batch if self._small else _Batch())
        self._small.append(content)
        self._small_bytes += file.node.size
        if len(self._small) >= _BATCH_FILES or self._small_bytes >= _BATCH_BYTES:
            self.send_small()
        return content

    def send_small(self) -> None:
        """Send the batch of small files off, full or not."""
        if self._small:
            self._readers.submit(partial(self._read, self._small, small=True))
            self._small, self._small_bytes = [], 0

    def wait(self, content: Content) -> None:
        if not content.batch.done.is_set():
            if self._small and content.batch is self._small[0].batch:
                self.send_small()
            self._job.wait_for(content.batch.done)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: object
    ) -> None:
        self._pools.__exit__(kind, error, None)
        self._chunkers.clear()

    def _read(self, files: Sequence[Content], *, small: bool) -> None:
        batch = files[0].batch
        batch.started = time.monotonic()
        wholes = self._source.read_small([file.entry for file in files]) if small else [None]
        chunks = []
        for file, whole in zip(files, wholes, strict=True):
            if whole is None:
                self._read_in_chunks(file)
            elif whole:
                chunks.append(_next_chunk(file, whole))
        self._hand_on(batch, chunks)
        with self._mutex:
            self._tally.files_read += len(files)
            _task_done(batch)

    def _read_in_chunks(self, file: Content) -> None:
        with self._mutex:
            chunker = self._chunkers.pop() if self._chunkers else Chunker(self._polynomial)
        self._tally.reading.add(file.entry.location)
        try:
            with self._source.open(file.entry) as read_into:
                for chunk in chunker.split(read_into):
                    self._hand_on(file.batch, [_next_chunk(file, chunk)])
        except OSError as error:
            file.error = error
        finally:
            self._tally.reading.discard(file.entry.location)
            self._chunkers.append(chunker)

    def _hand_on(self, batch: _Batch, chunks: list[_Chunk]) -> None:
        if chunks:
            with self._mutex:
                batch.tasks += 1
            size = sum(len(chunk) for _, _, chunk in chunks)
            self._sealers.submit(partial(self._seal, batch, chunks), size)

    def _seal(self, batch: _Batch, chunks: list[_Chunk]) -> None:
        results = self._writer.save(BlobType.DATA, [chunk for _, _, chunk in chunks])
        with self._mutex:
            for (file, offset, chunk), (id, packed_size) in zip(chunks, results, strict=True):
                file.ids[offset : offset + ID_SIZE] = id
                file.added.count(len(chunk), packed_size)
                self._tally.bytes_read += len(chunk)
            _task_done(batch)


def _next_chunk(file: Content, chunk: bytes) -> _Chunk:
    offset = len(file.ids)
    file.ids += bytes(ID_SIZE)
    file.size += len(chunk)
    return file, offset, chunk


def _task_done(batch: _Batch) -> None:
    batch.tasks -= 1
    if not batch.tasks:
        batch.seconds = time.monotonic() - batch.started
        batch.done.set()
