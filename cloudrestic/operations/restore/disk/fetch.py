"""Fetching the blobs that a set of files lacks, pack by pack and each blob once."""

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
"""Blobs that are planned at a time, which bounds memory however large the snapshot or a file is."""

_SPAN_PER_SECOND = 64 << 10
_BATCH_FILES = 256
_BATCH_BYTES = 2 * MIB
_UNPACKING = 1 * MIB
"""What a task holds beside its span."""

_Uses = dict[bytes, list[tuple[TargetFile, int, int]]]
"""For each blob ID, the files where it goes, with its number and offset there."""


class Fetcher:
    def __init__(self, reader: Reader, output: Output, workers: Workers, job: Job) -> None:
        self._reader = reader
        self._output = output
        self._workers = workers
        self._job = job
        self._window = DownloadLimit(cpu_count() + 1, reader.connections)
        self._has_skipped = False

    def fill(self, files: Sequence[TargetFile]) -> None:
        """Return when each file is finished or has failed. Or raise `TimeIsUpError`."""
        self.begin(files)
        self.wait()

    def submit(self, task: Callable[[], None], cost: int = 1) -> None:
        """Run a task that may raise `TimeIsUpError`, which `wait` then passes on."""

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
        """The next `fill` waits for these too."""
        missing = self._missing(files)
        while True:
            uses: _Uses = {}
            places = []
            for file, number, offset, place, id in itertools.islice(missing, MAX_PIECES):
                if id not in uses:
                    places.append((place, id))
                uses.setdefault(id, []).append((file, number, offset))
            if not places:
                break
            for span in join_spans(places, max_span=self._longest_span):
                self._job.limit.check()
                self.submit(partial(self._fetch, span, uses), span.length + _UNPACKING)

    @property
    def _longest_span(self) -> int:
        """Under a short time limit, even a slow link must finish some."""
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
        """Files that lack no blob: empty ones, and those that were there."""
        empty = []
        for file in files:
            self._job.limit.check()
            if self._output.is_simple(file):
                empty.append((file, b""))
            else:
                self._output.finish(file)
        self._output.write_whole(empty)

    def _fetch(self, span: Span, uses: _Uses) -> None:
        with self._window.slot():
            self._job.limit.check()
            start = time.monotonic()
            blobs = self._reader.load_span(span)
            self._window.observe(span.length, time.monotonic() - start)
            self._spread(blobs, uses)

    def _spread(self, blobs: Iterable[tuple[bytes, bytes | DamageError]], uses: _Uses) -> None:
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
