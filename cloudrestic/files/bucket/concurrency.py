"""Finds out how many requests to a bucket should be under way at once, and keeps to that number."""

import math
import resource
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, ParamSpec, TypeVar

from cloudrestic_backends import TransientError

T = TypeVar("T")
P = ParamSpec("P")

_STILL_QUICK = 1.5
_CONGESTED = 2.5
"""These two are multiples of the latency without load."""
_SHORTEST_ROUND = 8


class Concurrency:
    """A limit that rises while tasks wait and the replies are not getting slower.

    A round is as many replies as the limit. The limit doubles in each round until the service first
    fails or asks to slow down. That halves it, and from then on it rises slowly.
    """

    def __init__(self, first: int, most: int, now: Callable[[], float] = time.monotonic) -> None:
        open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self.most = max(first, min(most, open_files // 3) if open_files > 0 else most)
        self.limit = self._first = first
        self.has_backlog = False
        self._now = now
        self._latencies: list[float] = []
        self._unloaded = math.inf
        self.setbacks = 0
        self._mutex = threading.Lock()

    @property
    def growth(self) -> float:
        """The factor by which the limit has risen. Queues of requests should grow with it."""
        return max(1.0, self.limit / self._first)

    def observe(self, request: Callable[[], T]) -> T:
        """Send a request once, and learn from its outcome."""
        setbacks, started = self.setbacks, self._now()
        try:
            result = request()
        except TransientError:
            self.slow_down(setbacks)
            raise
        self.note_reply(self._now() - started)
        return result

    def note_reply(self, seconds: float) -> None:
        self._latencies.append(seconds)
        if len(self._latencies) >= max(self.limit, _SHORTEST_ROUND):
            with self._mutex:
                self._end_round()

    def slow_down(self, setbacks: int) -> None:
        """Halve the limit, unless that was done since the request began, at this many setbacks."""
        with self._mutex:
            if setbacks == self.setbacks:
                self.setbacks += 1
                self.limit, self._latencies = max(1, self.limit // 2), []

    def _end_round(self) -> None:
        latencies, self._latencies = self._latencies, []
        if len(latencies) < _SHORTEST_ROUND:
            return
        latency, limit = statistics.median(latencies), self.limit
        self._unloaded = latency if limit <= self._first else min(self._unloaded, latency)
        if latency > _CONGESTED * self._unloaded:
            self.limit = max(self._first, limit * 3 // 4)
        elif self.has_backlog and latency <= _STILL_QUICK * self._unloaded:
            self.limit = min(self.most, limit + (1 + limit // 16 if self.setbacks else limit))
        self.has_backlog = False


class AdaptivePool(Executor):
    """A pool that runs as many tasks at once as a `Concurrency` allows, in the order given."""

    def __init__(self, concurrency: Concurrency, name: str) -> None:
        self._concurrency = concurrency
        self._threads = ThreadPoolExecutor(concurrency.most, name)
        self._queue: deque[tuple[Future[Any], Callable[[], object]]] = deque()
        self._running = 0
        self._is_shut = False
        self._mutex = threading.Lock()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future = Future[T]()
        with self._mutex:
            if self._is_shut:
                raise RuntimeError("the pool is shut down")
            self._queue.append((future, partial(fn, *args, **kwargs)))
            self._add_runner()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._mutex:
            self._is_shut = True
            while cancel_futures and self._queue:
                self._queue.pop()[0].cancel()
        self._threads.shutdown(wait)

    def _add_runner(self) -> None:
        if self._running >= self._concurrency.limit:
            self._concurrency.has_backlog = True
        elif not self._is_shut:
            self._running += 1
            self._threads.submit(self._run)

    def _run(self) -> None:
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        with self._mutex:
            if not self._queue or self._running > self._concurrency.limit:
                self._running -= 1
                return False
            future, task = self._queue.popleft()
            if self._queue:
                self._add_runner()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(task())
            except BaseException as error:
                future.set_exception(error)
        return True
