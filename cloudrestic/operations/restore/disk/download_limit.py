"""How many downloads are under way at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_FAST = 100 << 20
"""Bytes a second. On a link this fast, more than the processors can take only pile up."""


class DownloadLimit:
    """It widens with each slow download and narrows with each fast one. Threads are its limit."""

    def __init__(self, least: int, at_first: int) -> None:
        self._least, self._width = least, max(least, at_first)
        self._under_way = self._waiting = 0
        self._changed = threading.Condition()

    @contextmanager
    def slot(self) -> Iterator[None]:
        with self._changed:
            self._waiting += 1
            self._changed.wait_for(lambda: self._under_way < self._width)
            self._waiting -= 1
            self._under_way += 1
        try:
            yield
        finally:
            with self._changed:
                self._under_way -= 1
                self._changed.notify()

    def observe(self, size: int, seconds: float) -> None:
        with self._changed:
            if size >= _FAST * seconds:
                self._width = max(self._least, self._width - 1)
            elif self._waiting:
                self._width += 1
                self._changed.notify()
