"""Counting what a backup will process, beside it, for the sake of an ETA."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cloudrestic.errors import Error
from cloudrestic.files.source import Source
from cloudrestic.operations.backup.tally import Tally
from cloudrestic.runtime.events import ScanDone
from cloudrestic.runtime.job import Job


@contextmanager
def scanning(source: Source, tally: Tally, job: Job) -> Iterator[None]:
    overtaken = threading.Event()

    def scan() -> None:
        files = size = 0
        with suppress(OSError, Error):  # The backup itself meets these too, and reports them.
            for file_size in source.measure():
                if overtaken.is_set():
                    return
                files += 1
                size += file_size
            tally.scanned = files, size
            job.emit(ScanDone(files, size, time.monotonic() - tally.started))

    thread = threading.Thread(target=scan, name="cloudrestic-scan", daemon=True)
    thread.start()
    try:
        yield
    finally:
        overtaken.set()
        thread.join(1)
