"""The actions `plan`, `work` and `join`, which spread a backup or a restore over many functions.

Each has the event of the whole action in its field `of`. The plan itself stays in the repository,
so the events hold only its ID and the number of a range.
"""

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from cloudrestic import InputError
from cloudrestic.api.long_lived import run_operation
from cloudrestic.operations.backup.in_ranges import SplitBackup
from cloudrestic.operations.restore.bucket.in_ranges import SplitRestore
from cloudrestic.operations.shared_options import MOST_RANGES
from cloudrestic.operations.split.stepwise import Stepwise
from cloudrestic.repository.session import Session
from cloudrestic.serverless.actions import (
    Answer,
    backup_answer,
    backup_request,
    restore_answer,
    restore_request,
)
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.fields import Fields
from cloudrestic_backends.bucket import is_bucket_url

_RANGES_PER_WORKER = 4
_WORKERS = 8


class SplitAction(NamedTuple):
    """A backup or a restore of a bucket, with the repository in which its steps run."""

    steps: Stepwise[Any, Any, Any]
    describe: Callable[[Any], Answer]
    run: Callable[[Callable[[Session], Any]], Any]

    def join(self) -> Answer | list[int]:
        """Return the action's answer, or the ranges that must be done first."""
        outcome = self.run(partial(self.steps.join, describe=self.describe))
        return outcome if isinstance(outcome, list) else dict(outcome.answer)


def split_action(
    event: Mapping[str, object], id: str, workers: int, environment: Environment
) -> SplitAction:
    """Check the event of a whole action. `workers` sets the default for its number of ranges."""
    ranges = {"ranges": min(workers * _RANGES_PER_WORKER, MOST_RANGES)} if workers else {}
    fields, init = Fields(ranges | dict(event)), False
    operation: SplitBackup | SplitRestore
    describe: Callable[[Any], Answer]
    if event.get("action") == "backup":
        url, backup_options, init = backup_request(fields)
        operation, describe = SplitBackup(url, backup_options), backup_answer
        seconds = backup_options.max_duration
    elif event.get("action") == "restore":
        name, url, restore_options = restore_request(fields)
        operation, describe = SplitRestore(name, url, restore_options), restore_answer
        seconds = restore_options.max_duration
    else:
        raise InputError(
            "only a backup or a restore can be spread over workers",
            'write it like {"action": "plan", "of": {"action": "backup"}}',
        )
    if not is_bucket_url(url):
        raise InputError("only a bucket can be spread over workers", "write s3://bucket/prefix")
    run = partial(run_operation, environment.repository(init=init), max_duration=seconds)
    return SplitAction(Stepwise(operation, id), describe, run)


def plan(fields: Fields, environment: Environment) -> Answer:
    workers = fields.take("workers", int, _WORKERS)
    if workers < 1:
        raise InputError("the event's workers is not valid", "give a positive number")
    action, event = _read(fields, environment, os.urandom(16).hex(), workers)
    return _planned(action, event, list(range(action.run(action.steps.plan))))


def work(fields: Fields, environment: Environment) -> Answer:
    if (number := fields.take("range", int, -1)) < 0:
        raise InputError("the event names no range", 'give one of the "ranges" of the plan')
    action, _ = _read(fields, environment, _id_in(fields))
    part = action.run(partial(action.steps.work, number=number))
    counts = {"items": part.items, "size": part.size, "errors": part.problem_count} if part else {}
    return {"summary": counts}


def join(fields: Fields, environment: Environment) -> Answer:
    action, event = _read(fields, environment, _id_in(fields))
    if isinstance(outcome := action.join(), list):
        return _planned(action, event, outcome)
    return outcome | {"of": event["action"]}


def _read(
    fields: Fields, environment: Environment, id: str, workers: int = 0
) -> tuple[SplitAction, Mapping[str, object]]:
    event = fields.take("of", dict[str, object], {})
    fields.reject_unknown()
    return split_action(event, id, workers, environment), event


def _id_in(fields: Fields) -> str:
    if not re.fullmatch("[0-9a-f]{32}", id := fields.take("plan", str, "")):
        raise InputError("the event names no plan", 'give the "plan" that the action plan returned')
    return id


def _planned(action: SplitAction, event: Mapping[str, object], ranges: list[int]) -> Answer:
    following = {"action": "join", "of": event, "plan": action.steps.id}
    answer = {"status": "planned", "message": "the ranges and the join are still to be done"}
    return {**answer, "summary": {}, "ranges": ranges, "next": following}


STEPS: Mapping[str, Callable[[Fields, Environment], Answer]] = {
    step.__name__: step for step in (plan, work, join)
}
