"""Keeps a plan and the reports of its ranges in the repository, for steps that share no process.

They are checkpoints. So they are sealed, a prune spares their packs, and they expire.
"""

from collections.abc import Collection
from functools import partial
from typing import Any, Generic, TypeVar, cast

import msgspec

from cloudrestic.errors import InputError
from cloudrestic.format.checkpoint import VERSION, Checkpoint
from cloudrestic.operations.split.steps import P, R, SplitOperation, T
from cloudrestic.repository.checkpoints import Checkpoints, stored_tasks, task_id
from cloudrestic.repository.session import Session
from cloudrestic.runtime.workers import map_ahead

S = TypeVar("S")


class Ending(msgspec.Struct):
    """How the join has ended, so that a step that is repeated later can say the same."""

    answer: dict[str, Any]
    failure: str = ""


class Ledger(Generic[P, R]):
    """The stored records of one plan. They are found only by steps that have the same task."""

    def __init__(self, repo: Session, operation: SplitOperation[P, R, T], id: str) -> None:
        if not repo.storage.store.takes_any_key or repo.settings.as_of:
            raise InputError(
                f"{repo.storage.store.url} cannot hold a plan, because it uses restic's REST"
                " protocol or is read-only",
                "run the action without a plan",
            )
        self._repo = repo
        self._plan_type, self._part_type = operation.plan_type, operation.part_type
        self._task = (id, *operation.task)

    def plan(self) -> P | None:
        return self._load(self._plan_type, "plan")

    def keep_plan(self, plan: P) -> None:
        self._save(plan, (), "plan")

    def parts(self, numbers: Collection[int]) -> dict[int, R]:
        """Return the reports of those of these ranges that are finished."""
        numbers = self._stored_among(numbers)
        found = map_ahead(self._part, numbers, self._repo.connections)
        return {number: part for number, part in zip(numbers, found, strict=True) if part}

    def keep_part(self, number: int, part: R) -> None:
        self._save(part, part.packs, "range", number)

    def ending(self) -> Ending | None:
        return self._load(Ending, "ending")

    def end(self, plan: P, ending: Ending) -> None:
        """Replace the plan and the reports with the ending."""
        self._save(ending, (), "ending")
        self.discard("plan")
        numbers = self._stored_among(range(plan.ranges))
        list(map_ahead(partial(self.discard, "range"), numbers, self._repo.connections))

    def discard(self, *name: object) -> None:
        records = self._records(msgspec.Raw, name)
        records.load()
        records.end()

    def _stored_among(self, numbers: Collection[int]) -> list[int]:
        stored = stored_tasks(self._repo)
        return [n for n in numbers if task_id(self._repo, "range", n, *self._task) in stored]

    def _part(self, number: int) -> R | None:
        return self._load(self._part_type, "range", number)

    def _load(self, kind: type[S], *name: object) -> S | None:
        loaded = self._records(kind, name).load()
        return loaded.state if loaded else None

    def _save(self, state: S, packs: Collection[str], *name: object) -> None:
        records = self._records(type(state), name)
        records.load()
        now = self._repo.job.clock.now_ns()
        records.save(Checkpoint[S | None](VERSION, now, state, sorted(packs)))

    def _records(self, kind: type[S], name: tuple[object, ...]) -> Checkpoints[S | None]:
        optional = cast(type[S | None], kind if kind is msgspec.Raw else kind | None)
        return Checkpoints(self._repo, optional, task_id(self._repo, *name, *self._task))
