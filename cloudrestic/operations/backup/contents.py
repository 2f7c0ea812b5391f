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

from cloudrestic.files.source import Entry, LocalRun, ReplacedError, Source
from cloudrestic.format.batch import RECORD, Batch
from cloudrestic.format.chunker import MIN_CHUNK, Chunker
from cloudrestic.format.file_run import ODD
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.format.node import Node
from cloudrestic.native import read_runs
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.operations.backup.pending import Content, Errand, RunContent, version_of
from cloudrestic.operations.backup.reuse import Beginning
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers, cpu_count

_BATCH_FILES = 256
_BATCH_OF_RUNS = 1024
_BATCH_BYTES = 2 << 20
_MAX_READ_ATTEMPTS = 3
_PENDING = bytes(ID_SIZE)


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
        self._runs: list[RunContent] = []
        self._run_files = self._run_bytes = 0
        self._pools = ExitStack()
        self._sealers = self._pools.enter_context(
            Workers(repo.job, "seal", cpu_count(), repo.budget.plaintext)
        )
        self._readers = self._pools.enter_context(Workers(repo.job, "read", readers, 4 * readers))

    def save(self, file: Entry, beginning: Beginning | None) -> Content:
        """Start to store a file, continuing after `beginning` if that is given. Do not wait."""
        if beginning and beginning.size == file.node.size and beginning.lacks_metadata:
            return self.review(file, replace(file.node, content=beginning.ids))
        if beginning or file.node.size > MIN_CHUNK or self._source.is_stream:
            content = Content(file, Errand())
            if beginning:
                content.ids, content.size = bytearray(beginning.ids), beginning.size
                self._counts.bytes_reused += beginning.size
            if beginning and beginning.size == file.node.size:
                self._counts.files_reused += 1
                content.errand.tasks = 0
            else:
                self._readers.submit(partial(self._read, [content], small=False))
            return content
        return self._add_small(Content(file, self._errand_of_small()), file.node.size)

    def review(self, file: Entry, earlier: Node) -> Content:
        """Start to complete the metadata of an entry that has the content of `earlier`."""
        file.is_stored, content = True, Content(file, self._errand_of_small())
        content.ids, content.size = bytearray(earlier.content or b""), earlier.size
        self._counts.bytes_reused += earlier.size
        return self._add_small(content, 0)

    def save_run(self, run: LocalRun, count: int, size: int) -> RunContent:
        """Start to store the `count` files of a run that are not unchanged, with `size` bytes."""
        content = RunContent(run, self._runs[0].errand if self._runs else Errand())
        self._runs.append(content)
        self._run_files += count
        self._run_bytes += size
        if self._run_files >= _BATCH_OF_RUNS or self._run_bytes >= _BATCH_BYTES:
            self._send_runs()
        return content

    def send_small(self) -> None:
        """Submit the batches of small files, even if they are not full."""
        self._send_singles()
        self._send_runs()

    def wait(self, content: Content | RunContent) -> None:
        if content.errand.tasks:
            if any(some and some[0].errand is content.errand for some in (self._small, self._runs)):
                self.send_small()
            self._job.wait_for(content.errand.done)

    def drain(self) -> None:
        self._readers.wait()
        self._sealers.wait()

    def beginnings(self, files: Iterable[Content | RunContent]) -> list[tuple[bytes, Node]]:
        """Return the location and node of each file, listing the leading blobs stored so far.

        Files without any such blob are left out, except for empty files that are finished. So are
        runs, whose files are quickly read again.
        """
        found = []
        with self._mutex:
            for file in (f for f in files if isinstance(f, Content) and not f.entry.is_stored):
                node, ids = file.entry.node, bytes(file.ids)
                starts = range(0, len(ids), ID_SIZE)
                end = next((s for s in starts if ids[s : s + ID_SIZE] == _PENDING), len(ids))
                is_empty = not (node.size or file.errand.tasks or file.is_cut or file.error)
                if node.type == "file" and (end or is_empty) and file.version == version_of(node):
                    found.append((file.entry.location, replace(node, content=ids[:end])))
        return found

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: object
    ) -> None:
        self._pools.__exit__(kind, error, None)
        self._chunkers.clear()

    def _errand_of_small(self) -> Errand:
        return self._small[0].errand if self._small else Errand()

    def _add_small(self, content: Content, size: int) -> Content:
        self._small.append(content)
        self._small_bytes += size
        if len(self._small) >= _BATCH_FILES or self._small_bytes >= _BATCH_BYTES:
            self._send_singles()
        return content

    def _send_singles(self) -> None:
        if self._small:
            self._readers.submit(partial(self._read, self._small, small=True))
            self._small, self._small_bytes = [], 0

    def _send_runs(self) -> None:
        if self._runs:
            self._readers.submit(partial(self._read_runs, self._runs, self._run_files))
            self._runs, self._run_files, self._run_bytes = [], 0, 0

    def _read_runs(self, runs: Sequence[RunContent], count: int) -> None:
        errand = runs[0].errand
        read = Batch(*read_runs(tuple([(c.run.directory, c.run.files.records) for c in runs])))
        with self._mutex:
            errand.tasks += 1
        self._sealers.submit(partial(self._seal_runs, runs, read), len(read.data))
        for content in runs:
            states = content.run.files.states()
            for number in [n for n, s in enumerate(states) if s == ODD] if ODD in states else ():
                entry = content.run.entry_of(content.run.files[number])
                content.odd[number] = Content(entry, errand)
                self._read_in_chunks(content.odd[number])
        with self._mutex:
            self._counts.files_read += count
            errand.task_done()

    def _seal_runs(self, runs: Sequence[RunContent], read: Batch) -> None:
        read, stored = self._writer.save_batch(BlobType.DATA, read)
        ids = (record[0] for record in RECORD.iter_unpack(read.records))
        for content in runs:
            content.run.files.set_ids(ids)
        with self._mutex:
            runs[0].added.count_all(stored)
            self._counts.bytes_read += read.size
            runs[0].errand.task_done()

    def _read(self, files: Sequence[Content], *, small: bool) -> None:
        errand = files[0].errand
        errand.started = time.monotonic()
        wholes: Sequence[bytes | None] = [None] * len(files)
        if small and not self._job.limit.is_up:
            wholes = self._source.read_small([file.entry for file in files])
        chunks = []
        for file, whole in zip(files, wholes, strict=True):
            if whole is None:
                self._read_in_chunks(file)
            elif whole:
                chunks.append(_next_chunk(file, whole))
        self._submit_chunks(errand, chunks)
        with self._mutex:
            self._counts.files_read += len(files)
            errand.task_done()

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
                    file.version = version_of(file.entry.node)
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
            if not file.ids:  # Opening it may have shown another version than was listed.
                file.version = version_of(file.entry.node)
            for chunk in chunker.split(read_into):
                self._submit_chunks(file.errand, [_next_chunk(file, chunk)])
                if self._job.limit.is_pressing:
                    raise TimeIsUpError

    def _submit_chunks(self, errand: Errand, chunks: list[_Chunk]) -> None:
        if chunks:
            with self._mutex:
                errand.tasks += 1
            size = sum(len(chunk) for *_, chunk in chunks)
            self._sealers.submit(partial(self._seal, errand, chunks), size)

    def _seal(self, errand: Errand, chunks: list[_Chunk]) -> None:
        limit = self._job.limit
        if limit.is_set and self._writer.is_too_late(sum(len(chunk) for *_, chunk in chunks)):
            limit.hurry()
        if limit.is_pressing:
            with self._mutex:
                for file, *_ in chunks:
                    file.is_cut = True
                errand.task_done()
            return
        results = self._writer.save(BlobType.DATA, [chunk for *_, chunk in chunks])
        limit.note_progress(lasting=False)
        with self._mutex:
            for (file, ids, offset, chunk), (id, packed_size) in zip(chunks, results, strict=True):
                ids[offset : offset + ID_SIZE] = id
                file.added.count(len(chunk), packed_size)
                self._counts.bytes_read += len(chunk)
            errand.task_done()


def _next_chunk(file: Content, chunk: bytes) -> _Chunk:
    offset = len(file.ids)
    file.ids += _PENDING
    file.size += len(chunk)
    return file, file.ids, offset, chunk
