"""Routes an event to its action and builds the answer, in the same way on every cloud."""

import functools
import gc
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import cloudrestic
from cloudrestic import Error, InputError, OutOfTimeError, SourceError, StorageError
from cloudrestic.format.snapshot import summary_fields
from cloudrestic.operations.backup.options import BackupOutOfTimeError
from cloudrestic.operations.restore.options import RestoreOutOfTimeError
from cloudrestic.platform import system
from cloudrestic.repository.snapshots import pinned
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.runtime.moments import RelativeTime, parse_moment
from cloudrestic.serverless.actions import ACTIONS, Answer, counts
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.fields import Fields
from cloudrestic.serverless.log import Log
from cloudrestic.serverless.notifications import messages_in
from cloudrestic.serverless.steps import STEPS
from cloudrestic.serverless.tasks import Task, run_as_task
from cloudrestic.serverless.update import update

_ACTIONS = {**ACTIONS, **STEPS}


def dispatch(
    event: object, seconds: float | None, memory: int | None, log: Log, task: Task | None = None
) -> Answer:
    """Handle one event. The process has `memory` bytes, and will be killed after `seconds`.

    `task` is given if several processes handle the event together.
    """
    _prepare_process()
    started = time.monotonic()
    name = event.get("action", "update") if isinstance(event, Mapping) else "update"
    action = name if isinstance(name, str) and name in (*_ACTIONS, "update") else "unknown"
    try:
        answer = {"action": action} | _answer(event, seconds, memory, log, task)
    except Error as error:
        failure = _for_the_platform(error)
        log.ending({"action": action, "status": "failed"}, time.monotonic() - started, failure)
    except Exception as error:
        log.ending({"action": action, "status": "failed"}, time.monotonic() - started, error)
        raise
    else:
        log.ending(answer, time.monotonic() - started)
        return answer
    raise failure


def _answer(
    event: object, seconds: float | None, memory: int | None, log: Log, task: Task | None
) -> Answer:
    request: Mapping[str, object] | None
    act: Callable[[Environment], Answer]
    if task:
        request = event if isinstance(event, Mapping) else {}
        act = functools.partial(run_as_task, task, request)
    elif isinstance(event, Mapping) and "action" in event:
        if not isinstance(name := event["action"], str) or name not in _ACTIONS:
            raise InputError(f"there is no action {str(name)[:80]!r}", f"use {', '.join(_ACTIONS)}")
        request = _with_fixed_times(event)
        act = functools.partial(_ACTIONS[name], Fields(request))
    else:
        messages = messages_in(event)
        for message in () if any(message.changes for message in messages) else messages:
            if message.error and not message.id:
                raise message.error
        request, act = None, functools.partial(update, messages)
    environment = Environment(seconds, memory, log.event)
    # Python collects by the number of objects and not by their size, so what the last invocation
    # left in cycles could fill a small function. This takes time, so the deadline is fixed first.
    gc.collect()
    keep_open = False
    try:
        answer: Answer = {"status": "complete", "snapshot_id": None} | act(environment)
        keep_open = True
    except OutOfTimeError as stop:
        keep_open = True
        if request is None:  # Notifications are delivered again only after a failure.
            raise
        answer = _incomplete(request, stop)
    finally:
        environment.close(keep_open=keep_open)
    return answer | {"traffic": environment.settings.transport.traffic.as_dict()}


def _with_fixed_times(event: Mapping[str, object]) -> Mapping[str, object]:
    """Replace a time such as `2h ago`, so that it means the same in the next invocation."""
    fixed = dict(event)
    if isinstance(whole := fixed.get("of"), Mapping) and "of" not in whole:
        fixed["of"] = _with_fixed_times(whole)
    for name in fixed.keys() & {"at", "source_at", "source-at"}:
        with suppress(ValueError):  # The action reports that.
            if isinstance(moment := parse_moment(str(fixed[name])), RelativeTime):
                fixed[name] = moment.isoformat()
    return fixed


def _incomplete(request: Mapping[str, object], stop: OutOfTimeError) -> Answer:
    following, summary = dict(request), {}
    if isinstance(stop, BackupOutOfTimeError):
        summary = dict[str, object](summary_fields(stop.summary))
    elif isinstance(stop, RestoreOutOfTimeError):
        # Pin the snapshot, because `latest` may change before the next invocation.
        if request["action"] == "restore":
            name = str(request.get("snapshot", ""))
            following["snapshot"] = pinned(name, stop.result.snapshot.id)
        summary = counts(stop.result)
    answer = {"status": "incomplete", "snapshot_id": None, "message": str(stop)}
    return {**answer, "summary": summary, "next": following}


def _for_the_platform(error: Error) -> Error:
    """Rebuild an error with a public class, and with its hint inside the message.

    The cloud shows only an exception's text, and matches retry rules by the exact class name.
    """
    kind = next(k for k in type(error).__mro__ if k.__name__ in cloudrestic.__all__)
    if isinstance(error, SourceError) and is_outage(error):
        kind = StorageError
    first = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))
    failure: Error = Error.__new__(kind)
    Error.__init__(failure, f"{error}{first}" + f" (hint: {error.hint})" * bool(error.hint))
    vars(failure).update({k: v for k, v in vars(error).items() if k != "__notes__"})
    return failure


@functools.cache
def _prepare_process() -> None:
    gc.freeze()
    system.tune_allocator(4 << 20)
