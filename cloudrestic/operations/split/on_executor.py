"""Runs the three steps of an operation from one process, with the ranges on an executor."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Protocol, TypeVar

from cloudrestic.operations.split.steps import P, R, SplitOperation, StaleRangesError, T
from cloudrestic.repository.handle import Handle, credentials_stay_here
from cloudrestic.repository.session import Session
from cloudrestic.runtime.executors import Dispatcher, ExecutorChoice, opened_executor
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.options import clash
from cloudrestic.runtime.text import plural

_MOST_ROUNDS = 3


class _Spreadable(Protocol):
    """The options of an operation that can be split."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def executor(self) -> ExecutorChoice: ...

    @property
    def max_duration(self) -> float | None: ...


Options = TypeVar("Options", bound=_Spreadable)


def on_executor(
    split: Callable[[Options], SplitOperation[P, R, T]], options: Options, credentials: object
) -> Callable[[Session], T]:
    """Return the operation that plans, works and joins. `credentials` are the bucket's."""
    choice = options.executor
    if options.max_duration:
        raise clash("executor", "max_duration")
    if credentials is not None and not isinstance(choice, ThreadPoolExecutor):
        raise credentials_stay_here()
    operation = split(replace(options, executor=None, report_items=False))
    return partial(_run, operation, choice)


def _run(operation: SplitOperation[P, R, T], choice: ExecutorChoice, repo: Session) -> T:
    job, parts = repo.job, dict[int, R]()
    # The lock keeps a prune waiting, so that it does not undo the ranges that are finished.
    with repo.reading(), opened_executor(choice, job, threads=1) as executor:
        plan = operation.plan(repo, os.urandom(16).hex())
        job.info(f"working on {plural(plan.ranges, 'range')} of keys")
        handle = repo.handle()

        def work(numbers: Iterable[int]) -> list[R]:
            meter = Meter(job, operation.phase, 0)

            def take(number: int, part: R) -> None:
                parts[number] = part
                meter.advance(part.size, items=part.items)
                job.detail(f"finished range {number} with {plural(part.items, 'object')}")

            with Dispatcher(job, executor, 1, 1) as dispatcher:
                for number in numbers:
                    task = partial(_work, handle, operation, plan, number)
                    dispatcher.submit(task, 1, partial(take, number))
            return [parts[number] for number in range(plan.ranges)]

        numbers: Iterable[int] = range(plan.ranges)
        for _ in range(_MOST_ROUNDS - 1):
            try:
                return operation.join(repo, plan, work(numbers))
            except StaleRangesError as stale:
                numbers = stale.numbers
        return operation.join(repo, plan, work(numbers))


def _work(handle: Handle, operation: SplitOperation[P, R, T], plan: P, number: int) -> R:
    """Do one range as a job of its own, which takes its own lock."""
    kept = list[R]()
    job = Job(lambda event: None, handle.job.clock, cancel=[handle.job.stopping])
    job.run(lambda: operation.work(Session(handle.opened, job), plan, number, kept.append))
    return kept[0]
