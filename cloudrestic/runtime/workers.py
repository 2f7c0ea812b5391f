"""Thread pools that limit the bytes held by their queued tasks."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self, TypeVar

from cloudrestic.platform import system
from cloudrestic.runtime.job import POLL_SECONDS, Job

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Budget:
    """The bytes that an operation may hold in its queues, and each stage's share of them."""

    total: int = 96 << 20
    spare: int = 0
    """More bytes, for whole packs on their way to or from a distant store."""

    def for_transfers(self, count: int) -> "Budget":
        """Keep only the spare bytes that this many transfers can use. `total` serves five."""
        return Budget(self.total, min(self.spare, max(0, count - 5) * self.total // 5))

    @property
    def plaintext(self) -> int:
        """The share for chunks that wait to be compressed and encrypted."""
        return min(self.total // 8, cpu_count() * (4 << 20))

    @property
    def uploads(self) -> int:
        """The share for packs that are being uploaded."""
        return self.total * 7 // 8 + self.spare

    @property
    def packs(self) -> int:
        """The bytes for an operation that holds nothing but the packs that it transfers."""
        return self.total + self.spare


def cpu_count() -> int:
    """Return how many threads to compute with. Beyond eight, the GIL is the limit."""
    return min(system.usable_cpus(), 8)


class Workers:
    """Runs tasks, and makes `submit` wait while the unfinished ones exceed the capacity.

    A task that raises fails the whole job, and a failed job starts no more tasks. Leaving the
    `with` block waits for every thread. After a failure it waits only a few seconds, so that a
    stuck transfer cannot keep the operation from unlocking.
    """

    def __init__(self, job: Job, name: str, threads: int | Executor, capacity: int) -> None:
        """`threads` is their number, or a pool, which is shut down at the end."""
        self._job = job
        self._pool = (
            ThreadPoolExecutor(threads, f"cloudrestic-{name}")
            if isinstance(threads, int)
            else threads
        )
        self._capacity = capacity
        self._cost = 0
        self._tasks = 0
        self._changed = threading.Condition()

    def submit(self, task: Callable[[], object], cost: int = 1) -> None:
        """Queue a task. One that costs more than the whole capacity runs alone."""
        with self._changed:
            self._wait_until(lambda: self.has_room(cost))
            self._cost += cost
            self._tasks += 1
        self._pool.submit(self._run, [task], cost)

    def has_room(self, cost: int) -> bool:
        """Tell whether `submit` would take a task of this cost at once."""
        return not self._tasks or self._cost + cost <= self._capacity

    def wait_for_room(self, cost: int) -> None:
        with self._changed:
            self._wait_until(lambda: self.has_room(cost))

    def wait(self) -> None:
        """Wait until all tasks are done. Raise if the job has failed."""
        with self._changed:
            self._wait_until(lambda: not self._tasks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None:
                self.wait()
            else:
                self._job.fail(error)
        finally:
            with self._changed:
                idle = self._changed.wait_for(lambda: not self._tasks, self._job.grace_left())
            self._pool.shutdown(wait=idle)

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not self._changed.wait_for(condition, POLL_SECONDS):
            self._job.check()
        self._job.check()

    def _run(self, holder: list[Callable[[], object]], cost: int) -> None:
        try:
            self._job.check()
            # Taken out of the list so that its buffers are freed before its cost is returned.
            holder.pop()()
        except BaseException as error:
            self._job.fail(error)
        finally:
            with self._changed:
                self._cost -= cost
                self._tasks -= 1
                self._changed.notify_all()


def map_ahead(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Like `map`, in order, with at most `threads` calls running or waiting to be collected."""
    pool, is_interrupted = ThreadPoolExecutor(threads, "cloudrestic-fetch"), False
    try:
        pending: deque[Future[R]] = deque()
        for item in items:
            if len(pending) == threads:
                yield pending.popleft().result()
            pending.append(pool.submit(function, item))
        while pending:
            yield pending.popleft().result()
    except KeyboardInterrupt:
        is_interrupted = True
        raise
    finally:
        pool.shutdown(wait=not is_interrupted)
