"""The base classes of results, and the error that carries a result with problems."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cloudrestic.errors import Error
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot, Summary, summary_fields
from cloudrestic.runtime.events import Problem
from cloudrestic.runtime.text import lossy_text, plural


class Result:
    """The base class of what operations return."""

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as values that `json.dumps` accepts.

        Snapshots and summaries have the form that `--json` gives them. Paths become text, with
        U+FFFD in place of bytes that are not UTF-8. Of a node, only `name`, `type`, `mode`, `uid`,
        `gid`, `size`, `mtime_ns` and `link_target` are given.
        """
        return _fields_of(self)


@dataclass(frozen=True, kw_only=True)
class ResultWithProblems(Result):
    """The result of an operation that continues after a problem.

    A result that has problems is never returned. It is raised inside an `IncompleteError`.

    Attributes:
        problems: The first 1,000 problems.
        problem_count: The number of all problems.
    """

    problems: tuple[Problem, ...] = ()
    problem_count: int = 0

    @property
    def ok(self) -> bool:
        """Whether there were no problems."""
        return not self.problem_count


R = TypeVar("R", bound=ResultWithProblems)


class IncompleteError(Error, Generic[R]):
    """An operation ran to its end but had problems. `result` lists them, and what succeeded."""

    def __init__(self, verdict: str, hint: str, result: R) -> None:
        super().__init__(f"{verdict} ({plural(result.problem_count, 'problem')})", hint)
        self.result = result
        self._verdict = verdict
        for problem in result.problems[:5]:
            self.add_note(problem.message)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._verdict, self.hint, self.result)


def _fields_of(record: Any) -> dict[str, Any]:
    return {f.name: _json_value(getattr(record, f.name)) for f in dataclasses.fields(record)}


def _json_value(value: object) -> object:
    match value:
        case Snapshot():
            return value.as_dict()
        case Summary():
            return summary_fields(value)
        case Node():
            return {name: _json_value(getattr(value, name)) for name in _NODE_FIELDS}
        case bytes() | os.PathLike():
            return lossy_text(os.fsencode(value))
        case Mapping():
            return {key: _json_value(item) for key, item in value.items()}
        case tuple() | list():
            return list(map(_json_value, value))
    return _fields_of(value) if dataclasses.is_dataclass(value) else value


_NODE_FIELDS = ("name", "type", "mode", "uid", "gid", "size", "mtime_ns", "link_target")
