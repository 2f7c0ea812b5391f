"""Reports the progress of a phase whose amount of work is known in advance."""

import threading
import time

from cloudrestic.runtime.events import Phase, Progress
from cloudrestic.runtime.job import Job


class Meter:
    """Counts items and bytes. It supplies the job's progress until another meter is created."""

    def __init__(self, job: Job, phase: Phase, items: int, size: int = 0) -> None:
        self._mutex = threading.Lock()
        self._items = self._bytes = 0
        started = time.monotonic()
        job.status = lambda: Progress(
            phase=phase,
            seconds_elapsed=time.monotonic() - started,
            items_done=self._items,
            items_total=items,
            bytes_done=self._bytes,
            bytes_total=size,
            errors=job.problem_count,
        )

    def advance(self, size: int = 0, *, items: int = 1) -> None:
        with self._mutex:
            self._items += items
            self._bytes += size
