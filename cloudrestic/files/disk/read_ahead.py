"""Lists the next directories of a backup in other threads, while the walk is busy with this one."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from cloudrestic.files.disk.listing import Found, FoundRun, Lister, Observer, is_directory
from cloudrestic.files.disk.routes import Route
from cloudrestic.runtime.workers import cpu_count

_WORTH_A_THREAD = 150e-6
"""While listings take fewer seconds, they cost more to hand over than to do."""
_TOGETHER = 16
_MOST_STARTED = 8
_MOST_ENTRIES = 1024
"""A larger directory is left to the walk, which takes it a batch at a time."""
_LOOKED_AT = 256

_Listed = dict[bytes, tuple[list[Found | FoundRun], "_HeldReports"]]


@dataclass(slots=True)
class _Group:
    """Sibling directories that are listed by one task."""

    waiting: list[Found]
    """Those that the walk has not entered yet. The next is at the end."""
    task: Future[_Listed] | None = None


class ReadAhead:
    """Does as a `Lister`, for a walk that enters each directory as it meets it."""

    def __init__(self, lister: Lister, observer: Observer) -> None:
        self._lister = lister
        self._observer = observer
        self._pool = ThreadPoolExecutor(cpu_count(), "cloudrestic-list")
        self._groups: list[_Group] = []
        """The next group is at the end."""
        self._started = 0
        self._seconds = 0.0
        """The time that a listing in the walk's own thread has taken lately."""

    def root(self, root: Route) -> Iterator[Found | FoundRun]:
        entries = self._lister.root(root)
        return self._watching(entries) if root.whole else entries

    def children(self, parent: Found) -> Iterator[Found | FoundRun]:
        group = self._groups[-1] if self._groups else None
        if group and group.waiting[-1] is parent:
            group.waiting.pop()
            if not group.waiting:
                self._drop_last()
            self._start_more()
            if group.task and (listed := group.task.result().pop(parent.path, None)):
                for report in listed[1].reports:
                    report(self._observer)
                return self._watching(iter(listed[0]))
        start = time.perf_counter()
        entries = self._lister.children(parent)
        first = list(itertools.islice(entries, 1))
        self._seconds += (min(time.perf_counter() - start, 3 * _WORTH_A_THREAD) - self._seconds) / 8
        return self._watching(itertools.chain(first, entries))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _watching(self, entries: Iterator[Found | FoundRun]) -> Iterator[Found | FoundRun]:
        others = len(self._groups)
        while some := list(itertools.islice(entries, _LOOKED_AT)):
            # The first is needed at once, so the walk lists it itself.
            if later := [e for e in some if type(e) is Found and is_directory(e)][:0:-1]:
                ends = range(len(later), 0, -_TOGETHER)
                self._groups += [_Group(later[max(0, n - _TOGETHER) : n]) for n in reversed(ends)]
                self._start_more()
            yield from some
            while len(self._groups) > others:  # The walk has passed over a directory.
                self._drop_last()

    def _drop_last(self) -> None:
        self._started -= self._groups.pop().task is not None

    def _start_more(self) -> None:
        if self._seconds <= _WORTH_A_THREAD:
            return
        for group in self._groups[: -_MOST_STARTED // 2 - 1 : -1]:
            if group.task is None and self._started < _MOST_STARTED:
                group.task = self._pool.submit(self._list, group.waiting[::-1])
                self._started += 1

    def _list(self, directories: list[Found]) -> _Listed:
        held = [_HeldReports() for _ in directories]
        listings = self._lister.children_of_all(directories, held, _MOST_ENTRIES)
        return {
            directory.path: (entries, reports)
            for directory, entries, reports in zip(directories, listings, held, strict=True)
            if entries is not None
        }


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
