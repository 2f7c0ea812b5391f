"""Simulated time and threads. One thread runs at a time, and the seed decides which."""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, field
from types import SimpleNamespace

from greenlet import GreenletExit, getcurrent, greenlet

from cloudrestic.runtime.clock import SECOND, Clock

EPOCH = 1_800_000_000


@dataclass(eq=False)
class Process:
    pid: int
    machine: str = ""
    skew: float = 0.0
    """Seconds by which its wall clock is ahead."""
    is_dead: bool = False
    frozen_at: float | None = None
    time_frozen: float = 0.0
    """Its steady clock does not count this, as in a paused virtual machine."""
    held_up: list = field(default_factory=list)


class Task(greenlet):
    process = None
    ticket = 0
    """A wake-up counts only if it has the current one."""


class Kernel:
    def __init__(self, chance):
        self.now = 1000.0
        self._chance = chance
        self._agenda = []
        self._order = itertools.count()
        self._tasks = []
        self._scheduler = getcurrent()
        self.is_over = False

    @property
    def process(self):
        return getcurrent().process

    def spawn(self, function, process=None):
        task = Task(function, self._scheduler)
        task.process = process or self.process
        self._tasks.append(task)
        self.wake(task)

    def wake(self, task, after=0.0):
        entry = self.now + after, self._chance.random(), next(self._order), task, task.ticket
        heapq.heappush(self._agenda, entry)

    def block(self, timeout=None):
        """Suspend the current task until it is woken or the timeout ends."""
        if self.is_over:
            raise GreenletExit
        if timeout is not None and timeout != math.inf:
            self.wake(getcurrent(), max(timeout, 0))
        self._scheduler.switch()

    def sleep(self, seconds):
        self.block(seconds)

    def freeze(self, process):
        process.frozen_at = self.now

    def thaw(self, process):
        process.time_frozen += self.now - process.frozen_at
        process.frozen_at = None
        while process.held_up:
            self.wake(process.held_up.pop())

    def run(self, limit):
        """Run tasks until none is left. That must take at most `limit` simulated seconds."""
        end = self.now + limit
        while self._agenda:
            when, _, _, task, ticket = heapq.heappop(self._agenda)
            if ticket != task.ticket or task.dead or task.process.is_dead:
                continue
            self.now = when
            if self.now > end:
                raise TimeoutError("a client never finishes")
            task.ticket += 1
            if task.process.frozen_at is None:
                task.switch()
            else:
                task.process.held_up.append(task)

    def shut_down(self):
        self.is_over = True
        for task in self._tasks:
            try:
                task.throw()
            except Exception:  # The clean-up of a killed client, which has no store to talk to.
                continue


class ProcessClock(Clock):
    def __init__(self, kernel, process):
        self._kernel = kernel
        self._process = process

    def now_ns(self):
        return EPOCH * SECOND + round((self._kernel.now + self._process.skew) * SECOND)

    def steady_ns(self):
        return round((self._kernel.now - self._process.time_frozen) * SECOND)


class Threads:
    """Stands in for the modules `threading` and `concurrent.futures`."""

    def __init__(self, kernel):
        self._kernel = kernel
        self.current_thread = getcurrent
        self.main_thread = lambda: None
        self.Event = lambda: _Event(kernel)
        self.Lock = lambda: _Semaphore(kernel, 1)
        self.Semaphore = lambda count: _Semaphore(kernel, count)
        self.RLock = lambda: _RLock(kernel)
        self.Condition = lambda: _Condition(kernel)
        self.Thread = lambda target, **_: _Thread(kernel, target)
        self.ThreadPoolExecutor = lambda threads, name: _Pool(kernel, threads)

    def wait(self, futures, timeout):
        (future,) = futures
        future.join(timeout)
        return SimpleNamespace(done=futures if future.done() else [])


class _Condition:
    """A simulated condition. It needs no mutex, because a task runs until it blocks."""

    def __init__(self, kernel):
        self._kernel = kernel
        self._waiting = []

    def wait_for(self, predicate, timeout=None):
        end = self._kernel.now + (math.inf if timeout is None else timeout)
        while not predicate() and self._kernel.now < end - 1e-9:
            self._waiting.append(getcurrent())
            try:
                self._kernel.block(end - self._kernel.now)
            finally:
                self._waiting.remove(getcurrent())
        return predicate()

    def notify_all(self):
        for task in self._waiting:
            self._kernel.wake(task)

    notify = notify_all

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


class _Event(_Condition):
    _is_set = False

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set = True
        self.notify_all()

    def wait(self, timeout=None):
        return self.wait_for(self.is_set, timeout)


class _Semaphore(_Condition):
    def __init__(self, kernel, count):
        super().__init__(kernel)
        self._count = count

    def __enter__(self):
        self.wait_for(lambda: self._count > 0)
        self._count -= 1

    def __exit__(self, *_):
        self.release()

    def acquire(self, blocking):
        assert not blocking
        is_free = self._count > 0
        self._count -= is_free
        return is_free

    def release(self):
        self._count += 1
        self.notify_all()


class _RLock(_Condition):
    _owner, _depth = None, 0

    def __enter__(self):
        self.wait_for(lambda: not self._depth or self._owner is getcurrent())
        self._owner, self._depth = getcurrent(), self._depth + 1

    def __exit__(self, *_):
        self._depth -= 1
        self.notify_all()


class _Thread:
    def __init__(self, kernel, target):
        self._kernel, self._target = kernel, target
        self._done = _Event(kernel)
        self._error = self._value = self.ident = None

    def start(self):
        self.ident = 1
        self._kernel.spawn(self.run)

    def run(self):
        try:
            self._value = self._target()
        except Exception as error:
            self._error = error
        self._done.set()

    def is_alive(self):
        return self.ident is not None and not self._done.is_set()

    def done(self):
        return self._done.is_set()

    def cancel(self):
        self._target = lambda: None

    def join(self, timeout=None):
        self._done.wait(timeout)

    def result(self):
        self.join()
        if self._error:
            raise self._error
        return self._value


class _Pool(_Condition):
    def __init__(self, kernel, threads):
        super().__init__(kernel)
        self._most, self._busy = threads, 0
        self._queue = deque()

    def submit(self, function, *arguments):
        self._queue.append(future := _Thread(self._kernel, lambda: function(*arguments)))
        if self._busy < self._most:
            self._busy += 1
            self._kernel.spawn(self._work)
        return future

    def shutdown(self, wait=True, cancel_futures=False):
        for future in self._queue if cancel_futures else ():
            future.cancel()
        self.wait_for(lambda: not (wait and self._busy) or self._kernel.is_over)

    def __exit__(self, *_):
        self.shutdown()

    def _work(self):
        while self._queue:
            self._queue.popleft().run()
        self._busy -= 1
        self.notify_all()
