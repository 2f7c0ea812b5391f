"""Reads the content of files and stores it as blobs, using two pools of threads.

Readers read files and split them into chunks. Sealers hash, compress and encrypt the chunks, so one
large file can use every core. Small files travel in batches, because passing one between threads
costs more than processing it.
"""

import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

from msgspec.structs import replace

from cloudrestic.files.source import Entry, ReplacedError, Source
from cloudrestic.format.chunker import MIN_CHUNK, Chunker
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.format.node import Node
from cloudrestic.operations.backup.counts import Added, BackupCounts
from cloudrestic.operations.backup.reuse import Beginning
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers, cpu_count

_BATCH_FILES = 256
_BATCH_BYTES = 2 << 20
_MAX_READ_ATTEMPTS = 3
_PENDING = bytes(ID_SIZE)


class Content:
    """The blobs of one file. The fields are final once `ContentSaver.wait` has returned."""

    __slots__ = ("added", "batch", "entry", "error", "ids", "is_cut", "size", "version")

    def __init__(self, entry: Entry, batch: "_Batch") -> None:
        self.entry = entry
        self.batch = batch
        self.ids = bytearray()
        self.version = _version(entry.node)
        """The file version that `ids` belongs to. `entry` changes first if a file is replaced."""
        self.size = 0
        self.added = Added()
        self.error: OSError | None = None
        self.is_cut = False
        """Whether the time ran out before the whole file was read."""


class _Batch:
    """Files that are read by one task, and that are finished together."""

    def __init__(self) -> None:
        self.tasks = 1
        """The number of unfinished tasks: the reader, and the sealing tasks that it submitted."""
        self.done = threading.Event()
        self.seconds = 0.0
        self.started = 0.0


_Chunk = tuple[Content, bytearray, int, bytes]
"""A file, its `ids` in this read attempt, the offset of the chunk's ID in those, and the chunk."""


class ContentSaver:
    """Runs the readers and sealers. Call `save` and `wait` from one thread only."""

    def __init__(
        self, repo: Session, writer: BlobWriter, source: Source, counts: BackupCounts, readers: int
    ) -> None:
        self._job = repo.job
        self._writer = writer
        self._source = source
        self._counts = counts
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

    def save(self, file: Entry, beginning: Beginning | None) -> Content:
        """Start to store a file, continuing after `beginning` if that is given. Do not wait."""
        if beginning or file.node.size > MIN_CHUNK or self._source.is_stream:
            content = Content(file, _Batch())
            if beginning:
                content.ids, content.size = bytearray(beginning.ids), beginning.size
                self._counts.bytes_reused += beginning.size
            if beginning and beginning.size == file.node.size:
                self._counts.files_reused += 1
                content.batch.tasks = 0
            else:
                self._readers.submit(partial(self._read, [content], small=False))
            return content
        content = Content(file, self._small[0].batch if self._small else _Batch())
        self._small.append(content)
        self._small_bytes += file.node.size
        if len(self._small) >= _BATCH_FILES or self._small_bytes >= _BATCH_BYTES:
            self.send_small()
        return content

    def send_small(self) -> None:
        """Submit the batch of small files, even if it is not full."""
        if self._small:
            self._readers.submit(partial(self._read, self._small, small=True))
            self._small, self._small_bytes = [], 0

    def wait(self, content: Content) -> None:
        if content.batch.tasks:
            if self._small and content.batch is self._small[0].batch:
                self.send_small()
            self._job.wait_for(content.batch.done)

    def drain(self) -> None:
        self._readers.wait()
        self._sealers.wait()

    def beginnings(self, files: Iterable[Content]) -> list[tuple[bytes, Node]]:
        """Return the location and node of each file, listing the leading blobs stored so far.

        Files without any such blob are left out, except for empty files that are finished.
        """
        found = []
        with self._mutex:
            for file in files:
                node, ids = file.entry.node, bytes(file.ids)
                starts = range(0, len(ids), ID_SIZE)
                end = next((s for s in starts if ids[s : s + ID_SIZE] == _PENDING), len(ids))
                is_empty = not (node.size or file.batch.tasks or file.is_cut or file.error)
                if node.type == "file" and (end or is_empty) and file.version == _version(node):
                    found.append((file.entry.location, replace(node, content=ids[:end])))
        return found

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
        wholes: Sequence[bytes | None] = [None] * len(files)
        if small and not self._job.limit.is_up:
            wholes = self._source.read_small([file.entry for file in files])
        chunks = []
        for file, whole in zip(files, wholes, strict=True):
            if whole is None:
                self._read_in_chunks(file)
            elif whole:
                chunks.append(_next_chunk(file, whole))
        self._submit_chunks(batch, chunks)
        with self._mutex:
            self._counts.files_read += len(files)
            _task_done(batch)

    def _read_in_chunks(self, file: Content) -> None:
        """Read a file chunk by chunk, starting again if it is replaced meanwhile."""
        with self._mutex:
            chunker = self._chunkers.pop() if self._chunkers else Chunker(self._polynomial)
        self._counts.reading.add(file.entry.location)
        try:
            for _ in range(_MAX_READ_ATTEMPTS - 1):
                with suppress(ReplacedError):
                    return self._split(file, chunker)
                with self._mutex:
                    file.ids, file.size = bytearray(), 0
                    file.version = _version(file.entry.node)
            self._split(file, chunker)
        except TimeIsUpError:
            file.is_cut = True
        except OSError as error:
            file.error = error
        finally:
            self._counts.reading.discard(file.entry.location)
            self._chunkers.append(chunker)

    def _split(self, file: Content, chunker: Chunker) -> None:
        self._job.limit.check()
        with self._source.open(file.entry, file.size) as read_into:
            for chunk in chunker.split(read_into):
                self._submit_chunks(file.batch, [_next_chunk(file, chunk)])
                if self._job.limit.is_pressing:
                    raise TimeIsUpError

    def _submit_chunks(self, batch: _Batch, chunks: list[_Chunk]) -> None:
        if chunks:
            with self._mutex:
                batch.tasks += 1
            size = sum(len(chunk) for *_, chunk in chunks)
            self._sealers.submit(partial(self._seal, batch, chunks), size)

    def _seal(self, batch: _Batch, chunks: list[_Chunk]) -> None:
        limit = self._job.limit
        if limit.is_set and self._writer.is_too_late(sum(len(chunk) for *_, chunk in chunks)):
            limit.hurry()
        if limit.is_pressing:
            with self._mutex:
                for file, *_ in chunks:
                    file.is_cut = True
                _task_done(batch)
            return
        results = self._writer.save(BlobType.DATA, [chunk for *_, chunk in chunks])
        limit.note_progress(lasting=False)
        with self._mutex:
            for (file, ids, offset, chunk), (id, packed_size) in zip(chunks, results, strict=True):
                ids[offset : offset + ID_SIZE] = id
                file.added.count(len(chunk), packed_size)
                self._counts.bytes_read += len(chunk)
            _task_done(batch)


def _version(node: Node) -> tuple[int, int]:
    return node.inode, node.mtime_ns


def _next_chunk(file: Content, chunk: bytes) -> _Chunk:
    offset = len(file.ids)
    file.ids += _PENDING
    file.size += len(chunk)
    return file, file.ids, offset, chunk


def _task_done(batch: _Batch) -> None:
    batch.tasks -= 1
    if not batch.tasks:
        batch.seconds = time.monotonic() - batch.started
        batch.done.set()
