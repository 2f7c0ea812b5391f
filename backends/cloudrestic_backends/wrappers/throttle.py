"""Limits the average transfer rate to a number of bytes per second."""

import threading
import time
from collections.abc import Callable


class Throttle:
    """Limits the average rate of all threads together. Each transfer still runs at full speed."""

    def __init__(
        self,
        rate: int,
        sleep: Callable[[float], object] = time.sleep,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._rate = rate
        self._sleep = sleep
        self._now = now
        self._free_at = 0.0
        self._mutex = threading.Lock()

    def wait_for(self, size: int) -> None:
        """Wait for as long as `size` bytes take at the rate, after all earlier transfers."""
        if not self._rate:
            return
        with self._mutex:
            now = self._now()
            self._free_at = max(self._free_at, now - 1) + size / self._rate
            wait = self._free_at - now
        # Small objects are locks and the like, which must not queue behind bulk data.
        if wait > 0 and size > 4096:
            self._sleep(wait)
