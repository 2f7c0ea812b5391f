"""Runs one operation: delivers its events, collects its problems, and stops its threads."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from cloudrestic.errors import CancelledError, InputError
from cloudrestic.runtime.clock import Clock
from cloudrestic.runtime.events import Event, Notice, Problem, Progress
from cloudrestic.runtime.time_limit import TimeLimit

T = TypeVar("T")

MAX_PROBLEMS_KEPT = 1000
POLL_SECONDS = 0.1
_GRACE_SECONDS = 3.5


class Cleanup(Protocol):
    """Work that must be done before the process ends, even if the operation has failed."""

    def seconds_needed(self) -> float:
        """Return how much longer the operation will wait on purpose, without being stuck."""

    def last_resort(self) -> None:
        """Do the cleanup from another thread, because the operation is stuck."""


class Job:
    """One run of an operation, shared by all its threads. The callback gets one event at a time."""

    def __init__(
        self,
        callback: Callable[[Event], object] | None = None,
        clock: Clock | None = None,
        limit: TimeLimit | None = None,
        *,
        cancel: Iterable[threading.Event | None] = (),
    ) -> None:
        """The job fails with `CancelledError` once any of the `cancel` events is set."""
        self._cancel = [event for event in cancel if event is not None]
        if not all(isinstance(event, threading.Event) for event in self._cancel):
            raise InputError(
                "`cancel` must be a threading.Event", "an asyncio.Event is not safe with threads"
            )
        if callback and not callable(callback):
            raise InputError("`progress` must be a function", "pass one that takes an event")
        self.clock = clock or Clock()
        self.limit = limit or TimeLimit()
        self.watched = callback is not None
        self.problems: list[Problem] = []
        self.problem_count = 0
        self.warnings: list[str] = []
        self.stopping = threading.Event()
        self.status: Callable[[], Progress] | None = None
        """The operation sets this function, and the job calls it to report progress."""
        self.cleanups: list[Cleanup] = []
        self._callback = callback or _log
        self._cause: BaseException | None = None
        self._failed_at = 0.0
        self._warned: set[str] = set()
        self._mutex = threading.RLock()

    def emit(self, event: Event) -> None:
        with self._mutex:
            try:
                self._callback(event)
            except BaseException as error:
                self._callback = _log
                self.fail(error)

    def detail(self, message: str) -> None:
        self.emit(Notice("detail", message))

    def info(self, message: str) -> None:
        self.emit(Notice("info", message))

    def warn(self, message: str) -> None:
        if len(self.warnings) < MAX_PROBLEMS_KEPT:
            self.warnings.append(message)
        self.emit(Notice("warning", message))

    def warn_once(self, message: str, topic: str = "") -> None:
        """Warn, unless this job has warned about the topic, which is by default the message."""
        with self._mutex:
            if (topic := topic or message) not in self._warned:
                self._warned.add(topic)
                self.warn(message)

    def problem(self, message: str, path: bytes = b"") -> None:
        problem = Problem(message, path)
        with self._mutex:
            self.problem_count += 1
            if len(self.problems) < MAX_PROBLEMS_KEPT:
                self.problems.append(problem)
            self.emit(problem)

    def fail(self, cause: BaseException) -> None:
        """Make every thread stop at its next `check`. The first cause is the one reported."""
        if self._cause is None:
            self._cause, self._failed_at = cause, time.monotonic()
        self.stopping.set()

    def grace_left(self) -> float:
        """Return the seconds that transfers in progress have left to finish after a failure."""
        grace = min(_GRACE_SECONDS, self.limit.grace) if self.limit.is_over else _GRACE_SECONDS
        return max(0.0, self._failed_at + grace - time.monotonic())

    def check(self) -> None:
        """Raise `CancelledError` if the job has failed or was cancelled."""
        if self._cancel:
            self._fail_if_cancelled()
        if self._cause is not None:
            raise CancelledError("the operation was stopped")

    def sleep(self, seconds: float) -> None:
        """Sleep, but return early if the job fails."""
        self.clock.wait(seconds, self.stopping)

    def wait_for(self, event: threading.Event) -> None:
        while not event.wait(POLL_SECONDS):
            self.check()

    @contextmanager
    def running_here(self) -> Iterator[None]:
        """Run a read-only operation, such as a generator, in the caller's own thread."""
        try:
            self.check()
            with surviving_hangups():
                yield
        except CancelledError as stopped:
            raise self._cause or stopped from None
        except BaseException as error:
            self.fail(error)
            raise

    def run(self, operation: Callable[[], T], meanwhile: Callable[[], object] = lambda: None) -> T:
        """Run `operation` in a thread, while the caller reports progress and takes Ctrl-C.

        This way no KeyboardInterrupt can land between two steps that belong together. After an
        interrupt the operation saves what it can and unlocks. That takes at most ten seconds, even
        if the store hangs, plus the time for which the locking protocol makes it keep its lock. A
        second Ctrl-C does not wait. `meanwhile` runs in the caller's thread after the start.
        """
        self._fail_if_cancelled()
        if self._cause is not None:
            raise self._cause
        outcome: Future[T] = Future()
        done, time_out = threading.Event(), CancelledError("the time ran out")

        def work() -> None:
            try:
                outcome.set_result(operation())
            except BaseException as error:
                self.fail(error)
            finally:
                done.set()

        thread = threading.Thread(target=work, name="cloudrestic", daemon=True)
        with surviving_hangups():
            try:
                thread.start()
                meanwhile()
                while not done.wait(POLL_SECONDS) and self._cause is None:
                    self._fail_if_cancelled()
                    if self.limit.is_over:
                        self.fail(time_out)
                    elif self.watched and (status := self.status):
                        self.emit(status())
            except BaseException as interrupt:
                self.fail(interrupt)
                raise
            finally:
                if thread.ident is not None:
                    self._wind_down(thread, done)
        if self._cause is not None:
            # Choose the error only now: progress that was saved while stopping counts too.
            raise self.limit.verdict() if self._cause is time_out else self._cause
        return outcome.result()

    def _fail_if_cancelled(self) -> None:
        if any(event.is_set() for event in self._cancel):
            self.fail(CancelledError("the operation was cancelled"))

    def _wind_down(self, thread: threading.Thread, done: threading.Event) -> None:
        done.wait(self.grace_left() + _GRACE_SECONDS)
        if seconds := max((cleanup.seconds_needed() for cleanup in self.cleanups), default=0):
            done.wait(seconds + _GRACE_SECONDS)
        if done.is_set():
            thread.join()
            return
        cleaners = [threading.Thread(target=d.last_resort, daemon=True) for d in self.cleanups]
        for cleaner in cleaners:
            cleaner.start()
        for cleaner in cleaners:
            cleaner.join(_GRACE_SECONDS / 2)


@contextmanager
def surviving_hangups() -> Iterator[None]:
    """Ignore SIGHUP, which `restic unlock` sends to test whether a lock's holder is alive."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGHUP) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGHUP, lambda number, frame: None)
    try:
        yield
    finally:
        with suppress(ValueError):  # A generator may be finished by another thread.
            signal.signal(signal.SIGHUP, signal.SIG_DFL)


def _log(event: Event) -> None:
    """Send warnings and problems to the logger. This is the callback if the caller gave none."""
    if isinstance(event, Problem) or (isinstance(event, Notice) and event.level == "warning"):
        logging.getLogger("cloudrestic").warning("%s", event.message)
