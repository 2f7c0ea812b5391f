"""Limits the backlog of uploads, so that they can finish within a time limit."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cloudrestic.runtime.time_limit import TimeLimit

_LEAST = 1 << 20
_SHARE_OF_TIME = 0.4
_LAST_SHARE = 0.7
_GROWTH = 8


class Pace:
    """Measures the upload speed. Packs are small at first, while the speed is still unknown."""

    def __init__(self, limit: TimeLimit, most_per_second: int) -> None:
        """Take the upload limit in bytes per second, or 0. The first uploads may burst past it."""
        self._limit = limit
        self._most_per_second = most_per_second or math.inf
        self._mutex = threading.Lock()
        self._added = self._sent = self._under_way = 0
        self._busy = self._counted_until = 0.0

    def is_too_much(self, added: int) -> bool:
        """Count `added` bytes, and return whether the backlog must be sent before more is added."""
        if not self._limit.is_set:
            return False
        with self._mutex:
            self._added += added
            in_time = self._rate * _SHARE_OF_TIME * self._limit.seconds_left
            allowed = max(_LEAST, min(in_time, _GROWTH * self._sent))
            return self._added - self._sent > allowed

    def is_too_late(self, size: int) -> bool:
        """Return whether this many bytes could no longer be sent in time after the backlog."""
        with self._mutex:
            in_time = self._rate * _LAST_SHARE * self._limit.seconds_left
            return bool(self._rate) and self._added - self._sent + size > in_time

    @contextmanager
    def sending(self, size: int) -> Iterator[None]:
        """Time the upload of `size` bytes that happens in the block."""
        self._count(1, 0)
        yield
        self._count(-1, size)

    @property
    def _rate(self) -> float:
        return min(self._sent / self._busy, self._most_per_second) if self._busy else 0.0

    def _count(self, transfers: int, sent: int) -> None:
        with self._mutex:
            now = time.monotonic()
            self._busy += now - self._counted_until if self._under_way else 0
            self._counted_until = now
            self._under_way += transfers
            self._sent += sent
