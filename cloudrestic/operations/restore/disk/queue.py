"""Queues the files of a restore, and compares, fetches and links them in batches.

Files are collected until there are enough to fetch pack by pack. Actions that need those files to
exist, such as making a hard link, are deferred until the batch is written.
"""

import errno
from collections.abc import Callable
from functools import partial
from itertools import zip_longest

from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.disk.fetch import MAX_PIECES, Fetcher
from cloudrestic.operations.restore.disk.file import TargetFile, TargetRun
from cloudrestic.operations.restore.disk.output import Output
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import Workers

_CANNOT_LINK = (errno.EPERM, errno.EXDEV, errno.EMLINK, errno.ENOTSUP, errno.ENOSYS)
_COMPARING_COST = 16 << 20
_COMPARED_TOGETHER = 64
_CLOSED_TOGETHER = 512
_EARLY_FILES = 1024


class FileQueue:
    """The files and deferred actions that the walk has planned and that are not done yet."""

    def __init__(
        self,
        target: DiskTarget,
        reader: Reader,
        output: Output,
        counts: RestoreCounts,
        workers: Workers,
        job: Job,
        *,
        dry_run: bool,
    ) -> None:
        self.lacking = BlobSet()
        """In a dry run, the blobs that a real run would fetch."""
        self._target = target
        self._output = output
        self._counts = counts
        self._job = job
        self._dry_run = dry_run
        self._fetcher = Fetcher(reader, output, workers, job)
        self._files: list[TargetFile] = []
        self._runs: list[TargetRun] = []
        self._directories: list[tuple[bytes, bytes, int, Callable[[], None]]] = []
        self._to_compare: list[tuple[TargetFile, bool]] = []
        self._afterwards: list[tuple[bytes, Callable[[], None]]] = []
        self._load = self._begun_at = 0

    def add(self, file: TargetFile, *, may_exist: bool, is_trusted: bool) -> None:
        """Queue a file. If it `may_exist` in the target, it is compared before it is fetched."""
        self._files.append(file)
        self._load += max(1, file.node.blob_count)
        if may_exist:
            self._to_compare.append((file, is_trusted))
            if len(self._to_compare) >= _COMPARED_TOGETHER or file.node.blob_count > 1:
                self._send_comparisons()

    def add_run(self, run: TargetRun) -> None:
        self._runs.append(run)
        self._load += len(run.sizes)

    def add_directory(self, path: bytes, node: Node, names: int, close: Callable[[], None]) -> None:
        """Queue a directory's metadata, and a count of its names. `close` does both slowly."""
        if record := not self._dry_run and self._target.record_of(node):
            self._directories.append((path, record, names, close))
            self._load += 1
        else:
            self.defer(path, close)

    def add_link(self, file: TargetFile, original: bytes) -> None:
        """Queue a hard link to the file at `original`. It becomes a copy if linking fails."""
        self.defer(file.path, partial(self._link, file, original))

    def defer(self, path: bytes, action: Callable[[], None]) -> None:
        """Run `action` once the files that were queued before it are written."""
        self._afterwards.append((path, action))
        self._load += 1

    def advance(self, *, starts_early: bool) -> None:
        """Flush the queue if it is full. With `starts_early`, begin to fetch before it is."""
        if self._load >= MAX_PIECES:
            self.flush()
        elif starts_early and self._load >= self._begun_at + _EARLY_FILES:
            self._fetcher.begin([*self._files, *self._runs])
            self._files, self._runs, self._begun_at = [], [], self._load

    def flush(self) -> None:
        """Write all queued files, and then run the deferred actions in order."""
        self._send_comparisons()
        self._fetcher.wait()
        self._files = [file for file in self._files if not file.intact]
        if self._dry_run:
            for file in self._files:
                for id, is_there in zip_longest(file.node.blob_ids(), file.keep):
                    if not is_there:
                        self.lacking.add(id)
                self._output.finish(file)
        else:
            self._fetcher.fill([*self._files, *self._runs])
        for path, action in self._afterwards:
            self._job.check()
            self._counts.attempt(path, action)
        for start in range(0, len(self._directories), _CLOSED_TOGETHER):
            self._fetcher.submit(
                partial(self._close, self._directories[start : start + _CLOSED_TOGETHER])
            )
        self._fetcher.wait()
        self._files, self._runs, self._afterwards, self._directories = [], [], [], []
        self._load = self._begun_at = 0

    def _close(self, directories: list[tuple[bytes, bytes, int, Callable[[], None]]]) -> None:
        skipped = set(self._target.finish_directories([each[:3] for each in directories]))
        for position, (path, _, _, close) in enumerate(directories):
            if position in skipped:
                self._counts.attempt(path, close)
            else:
                self._counts.done("restored", path)

    def _send_comparisons(self) -> None:
        def compare(batch: list[tuple[TargetFile, bool]]) -> None:
            for file, is_trusted in batch:
                self._job.limit.check()
                self._output.existing.compare(file, is_trusted=is_trusted)
                if file.intact:
                    self._output.finish(file)

        if self._to_compare:
            self._fetcher.submit(partial(compare, self._to_compare), _COMPARING_COST)
            self._to_compare = []

    def _link(self, file: TargetFile, original: bytes) -> None:
        if original in self._output.failed_links:
            self._counts.failed(file.path, "it is a hard link to a file that could not be restored")
            return
        try:
            if not self._dry_run:
                self._target.link(file.path, original)
        except OSError as error:
            if error.errno not in _CANNOT_LINK:
                raise
            self._job.warn(f"{shown(file.path)} is a copy, not a hard link: {error.strerror}")
            self._output.existing.compare(file, is_trusted=False)
            if not file.intact:
                file.base, file.keep = original, b"\1" * file.node.blob_count
            self._output.finish(file)
        else:
            self._counts.done("restored", file.path)
