"""What the results of long operations share. A result with problems is raised, not returned."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from cloudrestic.errors import Error
from cloudrestic.runtime.events import Problem
from cloudrestic.runtime.text import plural


@dataclass(frozen=True, kw_only=True)
class ResultWithProblems:
    problems: tuple[Problem, ...] = ()
    """The first 1,000."""
    problem_count: int = 0

    @property
    def ok(self) -> bool:
        return not self.problem_count


R = TypeVar("R", bound=ResultWithProblems)


class IncompleteError(Error, Generic[R]):
    """An operation ran to its end, but met problems. `result` has them, and what did succeed."""

    def __init__(self, verdict: str, hint: str, result: R) -> None:
        super().__init__(f"{verdict} ({plural(result.problem_count, 'problem')})", hint)
        self.result = result
        self._verdict = verdict
        for problem in result.problems[:5]:
            self.add_note(problem.message)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._verdict, self.hint, self.result)
