"""Downloads the blobs that a set of files needs, pack by pack and each blob once."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from cloudrestic.errors import DamageError
from cloudrestic.format.limits import MIB
from cloudrestic.operations.restore.disk.download_limit import DownloadLimit
from cloudrestic.operations.restore.disk.file import TargetFile
from cloudrestic.operations.restore.disk.output import Output
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import MAX_SPAN, Span, join_spans
from cloudrestic.repository.trees.file_content import pieces
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers, cpu_count

MAX_PIECES = 32_768
"""How many blobs are planned at a time. This bounds memory for a snapshot or file of any size."""

_SPAN_PER_SECOND = 64 << 10
_BATCH_FILES = 256
_BATCH_BYTES = 2 * MIB
_UNPACKING = 1 * MIB
"""The bytes that a task needs for unpacking, in addition to its span."""

_Uses = dict[bytes, list[tuple[TargetFile, int, int]]]
"""Maps a blob ID to the files that need it, each with the blob's number and offset in the file."""


class Fetcher:
    """Downloads blobs in worker threads and passes them to the `Output`."""

    def __init__(self, reader: Reader, output: Output, workers: Workers, job: Job) -> None:
        self._reader = reader
        self._output = output
        self._workers = workers
        self._job = job
        self._downloads = DownloadLimit(cpu_count() + 1, reader.connections)
        self._has_skipped = False

    def fill(self, files: Sequence[TargetFile]) -> None:
        """Fetch the files and wait until each is finished or has failed, or the time is up."""
        self.begin(files)
        self.wait()

    def submit(self, task: Callable[[], None], cost: int = 1) -> None:
        """Run a task in a worker. If the task raises `TimeIsUpError`, `wait` raises it later."""

        def run() -> None:
            try:
                task()
            except TimeIsUpError:
                self._has_skipped = True

        self._workers.submit(run, cost)

    def wait(self) -> None:
        self._workers.wait()
        if self._has_skipped:
            raise TimeIsUpError

    def begin(self, files: Sequence[TargetFile]) -> None:
        """Start fetching the files without waiting. The next `fill` waits for them too."""
        missing = self._missing(files)
        while True:
            uses: _Uses = {}
            locations = []
            for file, number, offset, location, id in itertools.islice(missing, MAX_PIECES):
                if id not in uses:
                    locations.append((location, id))
                uses.setdefault(id, []).append((file, number, offset))
            if not locations:
                break
            for span in join_spans(locations, max_span=self._longest_span):
                self._job.limit.check()
                self.submit(partial(self._fetch, span, uses), span.length + _UNPACKING)

    @property
    def _longest_span(self) -> int:
        """The longest range to request, so that a slow connection finishes some in time."""
        return int(min(MAX_SPAN, max(MIB, self._job.limit.seconds_left * _SPAN_PER_SECOND)))

    def _missing(
        self, files: Iterable[TargetFile]
    ) -> Iterator[tuple[TargetFile, int, int, BlobLocation, bytes]]:
        complete = []
        for file in files:
            file.pending = file.keep.count(0) if file.keep else file.node.blob_count
            if not file.pending:
                complete.append(file)
            else:
                for number, piece in enumerate(pieces(self._reader, file.node)):
                    if not (file.keep and file.keep[number]):
                        yield file, number, *piece
        for start in range(0, len(complete), _BATCH_FILES):
            self.submit(partial(self._finish, complete[start : start + _BATCH_FILES]))

    def _finish(self, files: Sequence[TargetFile]) -> None:
        """Finish files that need no download: empty files, and those whose blobs are all there."""
        empty = []
        for file in files:
            self._job.limit.check()
            if self._output.is_simple(file):
                empty.append((file, b""))
            else:
                self._output.finish(file)
        self._output.write_whole(empty)

    def _fetch(self, span: Span, uses: _Uses) -> None:
        with self._downloads.slot():
            self._job.limit.check()
            start = time.monotonic()
            blobs = self._reader.load_span(span)
            self._downloads.observe(span.length, time.monotonic() - start)
            self._distribute(blobs, uses)

    def _distribute(self, blobs: Iterable[tuple[bytes, bytes | DamageError]], uses: _Uses) -> None:
        batch: list[tuple[TargetFile, bytes]] = []
        size = 0
        for id, blob in blobs:
            for file, number, offset in uses[id]:
                self._job.check()
                if isinstance(blob, DamageError) or not self._output.is_simple(file):
                    self._output.write(file, number, offset, blob)
                    continue
                batch.append((file, blob))
                size += len(blob)
                if len(batch) >= _BATCH_FILES or size >= _BATCH_BYTES:
                    self._output.write_whole(batch)
                    batch, size = [], 0
        self._output.write_whole(batch)
