"""Runs the steps of an operation one at a time, as functions and tasks in a cloud do."""

from collections.abc import Callable, Collection
from typing import Any, Generic

from cloudrestic.errors import Error, InputError
from cloudrestic.operations.results import IncompleteError
from cloudrestic.operations.split.ledger import Ending, Ledger
from cloudrestic.operations.split.steps import P, R, SplitOperation, StaleRangesError, T
from cloudrestic.repository.session import Session


class Stepwise(Generic[P, R, T]):
    """The steps of one plan. Each can be repeated, and does nothing once the plan has ended."""

    def __init__(self, operation: SplitOperation[P, R, T], id: str) -> None:
        self._operation = operation
        self.id = id

    def plan(self, repo: Session) -> int:
        """Make the plan unless it exists, and return the number of its ranges."""
        if (ranges := self.ranges(repo)) is None:
            plan = self._operation.plan(repo, self.id)
            self._ledger(repo).keep_plan(plan)
            repo.window.wait()  # The workers must see it.
            return plan.ranges
        return ranges

    def ranges(self, repo: Session) -> int | None:
        """Return the number of ranges: None before the plan is made, and 0 once it has ended."""
        ledger = self._ledger(repo)
        plan = ledger.plan()
        return 0 if ledger.ending() else plan.ranges if plan else None

    def finished(self, repo: Session, numbers: Collection[int]) -> set[int]:
        return set(self._ledger(repo).parts(numbers))

    def work(self, repo: Session, number: int) -> R | None:
        """Do a range, even if it was done before. Return its report, unless the plan has ended."""
        ledger, kept = self._ledger(repo), list[R]()
        if isinstance(plan := self._open_plan(ledger), Ending):
            return None
        if not 0 <= number < plan.ranges:
            raise InputError(f"the plan has no range {number}", f"use 0 to {plan.ranges - 1}")

        def keep(part: R) -> None:
            ledger.keep_part(number, part)
            kept.append(part)

        self._operation.work(repo, plan, number, keep)
        if ledger.ending():
            ledger.discard("range", number)
        return kept[0]

    def join(self, repo: Session, describe: Callable[[T], dict[str, Any]]) -> Ending | list[int]:
        """End the operation, or return the ranges that must be done first.

        `describe` turns the result into the answer, which a repeated join gives too.
        """
        ledger = self._ledger(repo)
        if isinstance(plan := self._open_plan(ledger), Ending):
            return _unless_failed(plan)
        repo.window.wait()
        parts = ledger.parts(range(plan.ranges))
        if missing := [number for number in range(plan.ranges) if number not in parts]:
            ending = ledger.ending()  # Another join may have removed them just now.
            return _unless_failed(ending) if ending else missing
        try:
            result = self._operation.join(repo, plan, list(parts.values()))
        except StaleRangesError as stale:
            return list(stale.numbers)
        except IncompleteError as error:
            ledger.end(plan, Ending({}, str(error)))
            raise
        ledger.end(plan, ending := Ending(describe(result)))
        return ending

    def _ledger(self, repo: Session) -> Ledger[P, R]:
        repo.adopt_stored_window()
        return Ledger(repo, self._operation, self.id)

    def _open_plan(self, ledger: Ledger[P, R]) -> P | Ending:
        plan = ledger.plan()  # In this order, since the ending is saved before the plan is removed.
        if found := ledger.ending() or plan:
            return found
        raise InputError(
            f"there is no plan {self.id} for this action",
            "give all steps the same fields; a plan expires after 7 days",
        )


def _unless_failed(ending: Ending) -> Ending:
    if ending.failure:
        raise Error(ending.failure, "see the log of the first join")
    return ending
