"""Spreads a backup or a restore over the tasks of a Cloud Run job, which all get the same event.

Task 0 plans and joins, and does the ranges that the others do not finish. So the action is complete
exactly if task 0 succeeds.
"""

import hashlib
import math
import time
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

from cloudrestic import Notice, OutOfTimeError
from cloudrestic.operations.split.steps import StaleRangesError
from cloudrestic.runtime.time_limit import AGAIN
from cloudrestic.serverless.actions import Answer
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.steps import split_action

_POLL_SECONDS = 5.0
_WAIT_FOR_PLAN = 900.0
_LEAST_WAIT_FOR_RANGE = 120.0
_SHARE_FOR_NEW_WORK = 0.8
_SHARE_FOR_WAITING = 0.25
_MOST_JOINS = 4


class Task(NamedTuple):
    """One of the tasks of a job's execution."""

    execution: str
    number: int
    tasks: int


def run_as_task(task: Task, event: Mapping[str, object], environment: Environment) -> Answer:
    return _TaskRun(task, event, environment).run()


class _TaskRun:
    """One attempt of a task. The next attempt continues where it has stopped."""

    def __init__(self, task: Task, event: Mapping[str, object], environment: Environment) -> None:
        id = hashlib.sha256(task.execution.encode()).hexdigest()[:32]
        self._task = task
        self._action = split_action(event, id, task.tasks, environment)
        self._progress = environment.progress
        deadline, now = environment.settings.deadline, time.time()
        self._last_start = deadline and now + (deadline.timestamp() - now) * _SHARE_FOR_NEW_WORK
        self._patience = _LEAST_WAIT_FOR_RANGE
        self._most_patience = (
            (self._last_start - now) * _SHARE_FOR_WAITING if self._last_start else math.inf
        )

    def run(self) -> Answer:
        task, action = self._task, self._action
        ranges = self._await_plan() if task.number else action.run(action.steps.plan)
        self._work(self._unfinished(range(task.number, ranges, task.tasks)))
        if task.number:
            return {"action": "work", "summary": {}}
        self._await_others(range(ranges))
        for _ in range(_MOST_JOINS):
            self._expect_time()
            if not isinstance(outcome := action.join(), list):
                return outcome
            self._work(outcome)
        raise StaleRangesError(())

    def _await_plan(self) -> int:
        action, end = self._action, time.monotonic() + _WAIT_FOR_PLAN
        while (ranges := action.run(action.steps.ranges)) is None:
            if time.monotonic() > end:
                self._progress(Notice("warning", "there is no plan yet, so task 0 does this share"))
                return 0
            self._pause()
        return int(ranges)

    def _await_others(self, numbers: Iterable[int]) -> None:
        """Wait for as long as ranges keep getting finished, and then do the others."""
        missing, since = self._unfinished(numbers), time.monotonic()
        while missing:
            if time.monotonic() - since > min(self._patience, self._most_patience):
                self._work([missing.pop()])
            else:
                self._pause()
            if (rest := self._unfinished(missing)) != missing:
                missing, since = rest, time.monotonic()

    def _unfinished(self, numbers: Iterable[int]) -> list[int]:
        wanted = list(numbers)
        finished = self._action.run(partial(self._action.steps.finished, numbers=wanted))
        return [number for number in wanted if number not in finished]

    def _work(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._expect_time()
            started = time.monotonic()
            self._action.run(partial(self._action.steps.work, number=number))
            self._patience = max(self._patience, 2 * (time.monotonic() - started))

    def _pause(self) -> None:
        self._expect_time()
        time.sleep(_POLL_SECONDS)

    def _expect_time(self) -> None:
        if self._last_start and time.time() > self._last_start:
            raise OutOfTimeError("the time is up before all ranges are finished", AGAIN)
