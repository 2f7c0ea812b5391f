"""Holds the state of an open repository, and runs each call on it as a job."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from cloudrestic.repository.opening import OpenedRepository
from cloudrestic.repository.session import Session
from cloudrestic.runtime.arguments import as_path
from cloudrestic.runtime.clock import Clock
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.paths import AnyPath

T = TypeVar("T")


class RepositoryBase:
    """What all methods of `Repository` share."""

    def __init__(
        self,
        opened: OpenedRepository,
        progress: ProgressCallback | None,
        cancel: threading.Event | None = None,
    ) -> None:
        """Do not call this. Use `cloudrestic.open` or `cloudrestic.init`."""
        self._opened = opened
        self._progress = progress
        self._cancel = cancel
        self._clock = Clock()

    def _run(
        self,
        operation: Callable[[Session], T],
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
        max_duration: float | None = None,
        *,
        cache: bool = True,
    ) -> T:
        limit = self._opened.site.settings.time_limit(max_duration)
        job = Job(progress or self._progress, self._clock, limit, cancel=[cancel, self._cancel])
        return job.run(lambda: operation(Session(self._opened, job, use_cache=cache)))

    @contextmanager
    def _in_this_thread(self) -> Iterator[Session]:
        job = Job(self._progress, self._clock, cancel=[self._cancel])
        with job.running_here():
            yield Session(self._opened, job)


def as_paths(paths: Iterable[AnyPath]) -> list[bytes]:
    return [as_path("a path", path) for path in paths]
