"""Counting what a backup will process, beside it, for the sake of an ETA."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cloudrestic.errors import Error
from cloudrestic.files.source import Source
from cloudrestic.format.snapshot import Summary
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.runtime.events import ScanDone
from cloudrestic.runtime.job import POLL_SECONDS, Job

_MUCH = 64 << 20
_SLACK = 1.02


@contextmanager
def scanning(
    source: Source, counts: BackupCounts, job: Job, earlier: Summary | None
) -> Iterator[None]:
    """The totals of an earlier backup stand in until much has proved to be new. As a rule little
    is, and a second walk would be a third of the work."""
    overtaken = threading.Event()

    def is_as_earlier() -> bool:
        has_more = counts.files_read + counts.files_reused > counts.scanned[0] * _SLACK
        return not has_more and counts.bytes_read < _MUCH

    def scan() -> None:
        if earlier:
            counts.scanned = earlier.total_files_processed, earlier.total_bytes_processed
            while is_as_earlier():
                if overtaken.wait(POLL_SECONDS):
                    return
        files = size = 0
        with suppress(OSError, Error):  # The backup itself meets these too, and reports them.
            for file_size in source.measure():
                if overtaken.is_set():
                    return
                files += 1
                size += file_size
            counts.scanned = files, size
            job.emit(ScanDone(files, size, time.monotonic() - counts.started))

    thread = threading.Thread(target=scan, name="cloudrestic-scan", daemon=True)
    thread.start()
    try:
        yield
    finally:
        overtaken.set()
        thread.join(1)
        counts.scanned = (
            counts.files_read + counts.files_reused,
            counts.bytes_read + counts.bytes_reused,
        )
