"""Adapts the number of parallel downloads to the speed of the connection."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_FAST = 100 << 20
"""Bytes per second. At this speed, downloads beyond the number of processors only pile up."""


class DownloadLimit:
    """A limit that rises after each slow download and falls after each fast one.

    The number of worker threads bounds it from above.
    """

    def __init__(self, minimum: int, initial: int) -> None:
        self._minimum, self._limit = minimum, max(minimum, initial)
        self._active = self._waiting = 0
        self._changed = threading.Condition()

    @contextmanager
    def slot(self) -> Iterator[None]:
        with self._changed:
            self._waiting += 1
            self._changed.wait_for(lambda: self._active < self._limit)
            self._waiting -= 1
            self._active += 1
        try:
            yield
        finally:
            with self._changed:
                self._active -= 1
                self._changed.notify()

    def observe(self, size: int, seconds: float) -> None:
        with self._changed:
            if size >= _FAST * seconds:
                self._limit = max(self._minimum, self._limit - 1)
            elif self._waiting:
                self._limit += 1
                self._changed.notify()
