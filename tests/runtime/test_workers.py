"""The pool of worker threads and its memory budget."""

import threading

import pytest

from cloudrestic.runtime import job as job_module
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import Workers, map_ahead
from tests.support.cli import wait_until


def test_submitting_waits_while_the_budget_is_spent():
    release, accepted = threading.Event(), []
    with Workers(Job(), "test", 4, capacity=10) as workers:

        def feed():
            for cost in (6, 4, 1, 99):
                workers.submit(release.wait, cost)
                accepted.append(cost)

        feeder = threading.Thread(target=feed)
        feeder.start()
        wait_until(lambda: len(accepted) >= 2)
        feeder.join(0.2)
        held_back = list(accepted)
        release.set()
        feeder.join()
    assert (held_back, accepted) == ([6, 4], [6, 4, 1, 99])


def test_the_first_failure_is_the_one_raised_and_a_stuck_task_is_left_behind(monkeypatch):
    monkeypatch.setattr(job_module, "_GRACE_SECONDS", 0.05)
    job, stuck, started = Job(), threading.Event(), threading.Event()

    def operation():
        with Workers(job, "test", 2, capacity=2) as workers:
            workers.submit(lambda: (started.set(), stuck.wait()))
            started.wait()
            workers.submit(lambda: 1 / 0)

    with pytest.raises(ZeroDivisionError):
        job.run(operation)
    stuck.set()


def test_mapping_keeps_its_order_and_runs_only_a_little_ahead():
    seen = []
    results = map_ahead(lambda n: seen.append(n) or -n, range(100), 3)
    assert next(results) == 0
    assert len(seen) <= 3
    assert list(results) == [-n for n in range(1, 100)]
