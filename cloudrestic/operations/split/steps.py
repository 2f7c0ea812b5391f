"""Defines the three steps of an operation that is split into ranges, and what they pass on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import msgspec

from cloudrestic.errors import InputError, LockLostError
from cloudrestic.repository.session import Session
from cloudrestic.runtime.events import Phase, Problem
from cloudrestic.runtime.job import Job


class Plan(msgspec.Struct, kw_only=True):
    """How the work is cut into ranges, which are numbered from 0."""

    id: str
    ranges: int


class Part(msgspec.Struct, kw_only=True):
    """What a worker reports about one finished range."""

    items: int
    size: int
    problems: list[Problem]
    problem_count: int
    warnings: list[str]
    packs: list[str] = []
    """The packs that the join needs, although no snapshot may refer to them yet."""


P = TypeVar("P", bound=Plan)
R = TypeVar("R", bound=Part)
T = TypeVar("T")


class StaleRangesError(LockLostError):
    """The data of some finished ranges is no longer in the repository."""

    def __init__(self, numbers: Sequence[int]) -> None:
        super().__init__(
            "a prune has removed data that the workers had stored, so no snapshot was saved",
            "run the command again",
        )
        self.numbers = numbers


class SplitOperation(ABC, Generic[P, R, T]):
    """An operation in three steps. Each may run on another machine, and more than once."""

    phase: Phase
    plan_type: type[P]
    part_type: type[R]

    @property
    @abstractmethod
    def task(self) -> Sequence[object]:
        """The values that must be the same in all steps."""

    @abstractmethod
    def plan(self, repo: Session, id: str) -> P: ...

    @abstractmethod
    def work(self, repo: Session, plan: P, number: int, keep: Callable[[R], None]) -> None:
        """Do one range, and pass its report to `keep`. Problems with single items go in there."""

    @abstractmethod
    def join(self, repo: Session, plan: P, parts: Sequence[R]) -> T:
        """End the operation, given the report of every range. This may raise `StaleRangesError`."""


def refuse_dry_run(dry_run: bool) -> None:
    if dry_run:
        raise InputError("a dry run cannot be spread over workers", "run it in one process")


def replay(parts: Iterable[Part], job: Job) -> None:
    """Report the workers' warnings and problems as those of this job."""
    reported = set[Problem]()
    for part in parts:
        for warning in part.warnings:
            if warning not in job.warnings:
                job.warn(warning)
        for problem in part.problems:
            if problem not in reported:  # Two workers may have met it in a folder that they share.
                reported.add(problem)
                job.problem(problem.message, problem.path)
        job.problem_count += part.problem_count - len(part.problems)
