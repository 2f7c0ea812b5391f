"""Lists the next directories of a backup in other threads, while the walk is busy with this one."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from cloudrestic.files.disk.listing import Found, FoundRun, Lister, Observer, is_directory
from cloudrestic.runtime.workers import cpu_count

_WORTH_A_THREAD = 200e-6
"""A listing that takes fewer seconds costs more to hand over than to do."""
_MOST_WAITING = 32
_MOST_ENTRIES = 2048
"""A larger directory is left to the walk, which takes it a batch at a time."""
_LOOKED_AT = 256


class _Listing(NamedTuple):
    """A whole directory, with the reports that were held back while it was listed."""

    entries: list[Found | FoundRun]
    reports: list[Callable[[Observer], None]]


class ReadAhead:
    """Does as `Lister.children`, for a walk that enters each directory as it meets it."""

    def __init__(self, lister: Lister, observer: Observer) -> None:
        self._lister = lister
        self._observer = observer
        self._threads = cpu_count()
        self._pool = ThreadPoolExecutor(self._threads, "cloudrestic-list")
        self._upcoming: list[Found] = []
        """The directories that the walk has yet to enter. The next is at the end."""
        self._started: dict[bytes, Future[_Listing | None]] = {}
        self._seconds = 0.0
        """The time that a listing has taken lately."""

    def children(self, parent: Found) -> Iterator[Found | FoundRun]:
        while self._upcoming and (passed := self._upcoming.pop()) is not parent:
            self._started.pop(passed.path, None)
        started = self._started.pop(parent.path, None)
        if started and not started.cancel() and (listing := started.result()):
            for report in listing.reports:
                report(self._observer)
            return self._watching(iter(()), listing.entries)
        start = time.perf_counter()
        entries = self._lister.children(parent)
        first = list(itertools.islice(entries, _LOOKED_AT))
        self._note_time(start)
        return self._watching(entries, first)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _watching(
        self, rest: Iterator[Found | FoundRun], some: list[Found | FoundRun]
    ) -> Iterator[Found | FoundRun]:
        while some:
            self._upcoming += [e for e in reversed(some) if type(e) is Found and is_directory(e)]
            if self._seconds > _WORTH_A_THREAD:
                self._start_more()
            yield from some
            some = list(itertools.islice(rest, _LOOKED_AT))

    def _start_more(self) -> None:
        for found in self._upcoming[: -2 * self._threads - 1 : -1]:
            if found.path not in self._started and len(self._started) < _MOST_WAITING:
                self._started[found.path] = self._pool.submit(self._list, found)

    def _list(self, directory: Found) -> _Listing | None:
        """List a directory, or return None. The walk then meets any error for itself."""
        start, held = time.perf_counter(), _HeldReports()
        try:
            entries = self._lister.reporting_to(held).children(directory, most=_MOST_ENTRIES)
            return _Listing(list(entries), held.reports)
        except OSError:
            return None
        finally:
            self._note_time(start)

    def _note_time(self, start: float) -> None:
        self._seconds += (min(time.perf_counter() - start, 3 * _WORTH_A_THREAD) - self._seconds) / 8


class _HeldReports:
    """An `Observer` that keeps its reports, so that the walk makes them in its own order."""

    def __init__(self) -> None:
        self.reports: list[Callable[[Observer], None]] = []

    def excluded(self, location: bytes) -> None:
        self.reports.append(lambda observer: observer.excluded(location))

    def failed(self, location: bytes, error: OSError, needed: bool = False) -> None:
        self.reports.append(lambda observer: observer.failed(location, error, needed))

    def warn(self, message: str) -> None:
        self.reports.append(lambda observer: observer.warn(message))
