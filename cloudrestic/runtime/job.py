"""One run of an operation: its events, its problems, and how it is stopped."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

from cloudrestic.errors import CancelledError
from cloudrestic.runtime.clock import Clock
from cloudrestic.runtime.events import Event, Notice, Problem, Progress
from cloudrestic.runtime.time_limit import TimeLimit

T = TypeVar("T")

MAX_PROBLEMS_KEPT = 1000
POLL_SECONDS = 0.1
_GRACE_SECONDS = 3.5


class Cleanup(Protocol):
    """What must be seen to before the process ends, even if the operation has failed."""

    def seconds_needed(self) -> float:
        """For how long the operation is waiting on purpose, and is not stuck."""

    def last_resort(self) -> None: ...


class Job:
    """Shared by all threads of an operation. The callback gets one event at a time."""

    def __init__(
        self,
        callback: Callable[[Event], object] | None = None,
        clock: Clock | None = None,
        limit: TimeLimit | None = None,
    ) -> None:
        self.clock = clock or Clock()
        self.limit = limit or TimeLimit()
        self.watched = callback is not None
        self.problems: list[Problem] = []
        self.problem_count = 0
        self.stopping = threading.Event()
        self.status: Callable[[], Progress] | None = None
        """Set by the operation to have its progress reported."""
        self.cleanups: list[Cleanup] = []
        self._callback = callback or _log
        self._cause: BaseException | None = None
        self._failed_at = 0.0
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
        self.emit(Notice("warning", message))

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
        """Seconds for which work that was under way when the job failed may still finish."""
        grace = min(_GRACE_SECONDS, self.limit.grace) if self.limit.is_over else _GRACE_SECONDS
        return max(0.0, self._failed_at + grace - time.monotonic())

    def check(self) -> None:
        if self._cause is not None:
            raise CancelledError("the operation was stopped")

    def sleep(self, seconds: float) -> None:
        """Returns early if the job fails."""
        self.clock.wait(seconds, self.stopping)

    def wait_for(self, event: threading.Event) -> None:
        while not event.wait(POLL_SECONDS):
            self.check()

    @contextmanager
    def running_here(self) -> Iterator[None]:
        """For operations that only read, and are driven by the caller, such as generators."""
        try:
            with surviving_hangups():
                yield
        except CancelledError as stopped:
            raise self._cause or stopped from None
        except BaseException as error:
            self.fail(error)
            raise

    def run(self, operation: Callable[[], T], meanwhile: Callable[[], object] = lambda: None) -> T:
        """Run `operation` in a thread, while the caller reports progress and takes Ctrl-C.

        So no KeyboardInterrupt lands between two steps that belong together: the operation
        winds down, saves what it can and unlocks, within ten seconds even if the store hangs,
        or once a lock has been held as long as it must. A second Ctrl-C does not wait for that.
        """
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
            # What was saved while winding down counts for the verdict.
            raise self.limit.verdict() if self._cause is time_out else self._cause
        return outcome.result()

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
    """`restic unlock` sends SIGHUP to see whether a lock's holder lives, which would kill it."""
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
    """Without a callback, what went wrong must still show somewhere."""
    if isinstance(event, Problem) or (isinstance(event, Notice) and event.level == "warning"):
        logging.getLogger("cloudrestic").warning("%s", event.message)
