"""Counts the source's files and bytes in the background, so that a backup can show an ETA."""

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

_MANY_NEW_BYTES = 64 << 20
_SLACK = 1.02


@contextmanager
def scanning(
    source: Source, counts: BackupCounts, job: Job, earlier: Summary | None
) -> Iterator[None]:
    """Scan the source in a thread while the block runs.

    The totals of an `earlier` backup are used until much of the source turns out to be new. Usually
    little is new, and a second walk would be a third of the work.
    """
    stopped = threading.Event()

    def is_as_earlier() -> bool:
        has_more = counts.files_read + counts.files_reused > counts.scanned[0] * _SLACK
        return not has_more and counts.bytes_read < _MANY_NEW_BYTES

    def scan() -> None:
        if earlier:
            counts.scanned = earlier.total_files_processed, earlier.total_bytes_processed
            while is_as_earlier():
                if stopped.wait(POLL_SECONDS):
                    return
        files = size = 0
        with suppress(OSError, Error):  # The backup itself meets and reports these errors too.
            for more_files, more_bytes in source.measure():
                if stopped.is_set():
                    return
                files += more_files
                size += more_bytes
            counts.scanned = files, size
            job.emit(ScanDone(files, size, time.monotonic() - counts.started))

    thread = threading.Thread(target=scan, name="cloudrestic-scan", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join(1)
        counts.scanned = (
            counts.files_read + counts.files_reused,
            counts.bytes_read + counts.bytes_reused,
        )
