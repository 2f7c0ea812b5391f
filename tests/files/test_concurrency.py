"""The number of requests at once follows the service."""

import threading
from contextlib import suppress

from cloudrestic.files.bucket.concurrency import AdaptivePool, Concurrency
from cloudrestic_backends import TransientError


class Service:
    """A service in made-up time that takes `capacity` requests at once, and queues the rest."""

    def __init__(self, capacity, most_allowed=10**9):
        self.time, self.capacity, self.most_allowed = 0.0, capacity, most_allowed
        self.concurrency = Concurrency(16, 256, lambda: self.time)

    def request(self):
        self.time += 0.025 * max(1, self.concurrency.limit / self.capacity)
        if self.concurrency.limit > self.most_allowed:
            raise TransientError("slow down")

    def limits(self, requests, *, has_backlog=True):
        for _ in range(requests):
            self.concurrency.has_backlog = has_backlog
            with suppress(TransientError):
                self.concurrency.observe(self.request)
            yield self.concurrency.limit


def test_it_rises_to_hundreds_while_the_latency_stays():
    assert list(Service(capacity=1000).limits(300))[-1] == 256


def test_it_stays_low_if_requests_only_queue_or_none_waits():
    assert max(Service(capacity=4).limits(5000)) == 32
    assert max(Service(capacity=1000).limits(5000, has_backlog=False)) == 16


def test_it_backs_off_when_asked_and_comes_back_slowly():
    service = Service(capacity=1000, most_allowed=5)
    assert max(list(service.limits(2000))[10:]) == 6
    service.most_allowed = 1000
    assert list(service.limits(200))[-1] < 30 and list(service.limits(9000))[-1] == 256


def test_the_pool_keeps_to_the_limit_and_follows_it():
    concurrency, started, go = Concurrency(3, 50), threading.Semaphore(0), threading.Event()
    with AdaptivePool(concurrency, "test") as pool:
        tasks = [pool.submit(lambda n=n: (started.release(), go.wait(30), n)[2]) for n in range(9)]
        assert all(started.acquire(timeout=30) for _ in range(3)) and concurrency.has_backlog
        assert sum(task.running() for task in tasks) == 3
        concurrency.limit = 10
        tasks.append(pool.submit(lambda: 1 / 0))
        assert all(started.acquire(timeout=30) for _ in range(6))
        assert isinstance(tasks.pop().exception(30), ZeroDivisionError)
        go.set()
        assert [task.result(30) for task in tasks] == list(range(9))
