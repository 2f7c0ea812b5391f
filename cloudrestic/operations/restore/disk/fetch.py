"""Downloads the blobs that a set of files needs, pack by pack and each blob once."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat

from cloudrestic.errors import DamageError
from cloudrestic.format.limits import MIB
from cloudrestic.operations.restore.disk.file import TargetFile, TargetRun
from cloudrestic.operations.restore.disk.output import Output
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import MAX_SPAN, Span, join_spans
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers

MAX_PIECES = 32_768
"""How many blobs are planned at a time. This bounds memory for a snapshot or file of any size."""

_SPAN_PER_SECOND = 64 << 10
_BATCH_FILES = 256
_BATCH_BYTES = 2 * MIB
_UNPACKING = 2 * MIB
"""The bytes that a task needs for unpacking, in addition to what it downloads."""

Wanted = TargetFile | TargetRun
_Uses = dict[bytes, list[tuple[Wanted, int, int]]]
"""Maps a blob ID to the files that need it, each with the blob's number and offset in the file.

For a run, the number is that of the file.
"""


class Fetcher:
    """Downloads blobs in worker threads and passes them to the `Output`."""

    def __init__(self, reader: Reader, output: Output, workers: Workers, job: Job) -> None:
        self._reader = reader
        self._output = output
        self._workers = workers
        self._job = job
        self._has_skipped = False

    def fill(self, files: Sequence[Wanted]) -> None:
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

    def begin(self, files: Sequence[Wanted]) -> None:
        """Start fetching the files without waiting. The next `fill` waits for them too."""
        missing = itertools.chain.from_iterable(self._missing(files))
        while True:
            uses: _Uses = {}
            locations = []
            for file, number, offset, location, id in itertools.islice(missing, MAX_PIECES):
                if id in uses:
                    uses[id].append((file, number, offset))
                else:
                    uses[id] = [(file, number, offset)]
                    locations.append((location, id))
            if not locations:
                break
            for span in join_spans(locations, max_span=self._longest_span):
                self._job.limit.check()
                cost = self._reader.held_by(span) + _UNPACKING
                self.submit(partial(self._fetch, span, uses), cost)

    @property
    def _longest_span(self) -> int:
        """The longest range to request, so that a slow connection finishes some in time."""
        return int(min(MAX_SPAN, max(MIB, self._job.limit.seconds_left * _SPAN_PER_SECOND)))

    def _missing(
        self, files: Iterable[Wanted]
    ) -> Iterator[Iterable[tuple[Wanted, int, int, BlobLocation, bytes]]]:
        """Yield the blobs that each file or run needs. Those that need none are finished."""
        complete, empty = [], []
        for file in files:
            if isinstance(file, TargetRun):
                numbers = itertools.compress(itertools.count(), file.sizes)
                yield zip(repeat(file), numbers, repeat(0), file.places, file.ids, strict=False)
                if len(file.ids) < len(file.sizes):
                    empty += [(file, n, b"") for n, size in enumerate(file.sizes) if not size]
                continue
            file.pending = file.keep.count(0) if file.keep else file.node.blob_count
            if file.pending:
                pieces = enumerate(file.layout)
                yield ((file, n, *piece) for n, piece in pieces if not (file.keep and file.keep[n]))
            else:
                complete.append(file)
        for start in range(0, len(complete), _BATCH_FILES):
            self.submit(partial(self._finish, complete[start : start + _BATCH_FILES]))
        for start in range(0, len(empty), _BATCH_FILES):
            self.submit(partial(self._output.write_plain, empty[start : start + _BATCH_FILES]))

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
        self._job.limit.check()
        self._distribute(self._reader.load_span(span), uses)

    def _distribute(self, blobs: Iterable[tuple[bytes, bytes | DamageError]], uses: _Uses) -> None:
        whole: list[tuple[TargetFile, bytes]] = []
        plain: list[tuple[TargetRun, int, bytes]] = []
        output, load = self._output, 0
        for id, blob in blobs:
            for file, number, offset in uses[id]:
                if isinstance(file, TargetRun):
                    if isinstance(blob, DamageError):
                        output.write_singly(file, number, blob)
                        continue
                    plain.append((file, number, blob))
                elif isinstance(blob, DamageError) or not output.is_simple(file):
                    self._job.check()
                    output.write(file, number, offset, blob)
                    continue
                else:
                    whole.append((file, blob))
                load += len(blob) + _BATCH_BYTES // _BATCH_FILES
                if load >= _BATCH_BYTES:
                    self._write_small(whole, plain)
                    whole, plain, load = [], [], 0
        self._write_small(whole, plain)

    def _write_small(
        self, whole: list[tuple[TargetFile, bytes]], plain: list[tuple[TargetRun, int, bytes]]
    ) -> None:
        self._job.check()
        if whole:
            self._output.write_whole(whole)
        if plain:
            self._output.write_plain(plain)
