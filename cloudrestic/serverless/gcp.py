"""The entry points for Google Cloud: a CloudEvent function and a Cloud Run job."""

import json
import os
import re
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

from cloudrestic import Error, InputError, OutOfTimeError
from cloudrestic.config.values import parse_duration
from cloudrestic.runtime.arguments import LONGEST_SECONDS
from cloudrestic.runtime.time_limit import AGAIN
from cloudrestic.serverless.dispatcher import dispatch
from cloudrestic.serverless.log import Log
from cloudrestic.serverless.notifications import pubsub_payload
from cloudrestic.serverless.tasks import Task

__all__ = ["on_event"]


def on_event(cloud_event: Any) -> None:
    """Handle a Cloud Storage event or a Pub/Sub message. Raise unless the work is complete."""
    event = cloud_event.data
    if isinstance(event, Mapping) and "message" in event:
        event = pubsub_payload(event["message"])
    answer = dispatch(event, _seconds(), None, Log({"event_id": cloud_event["id"]}))
    if answer["status"] != "complete":
        raise OutOfTimeError(str(answer["message"]), AGAIN)


def main(arguments: Sequence[str]) -> int:
    """Handle each argument as a JSON event, and return the exit code."""
    log, started = Log({"execution": os.environ.get("CLOUD_RUN_EXECUTION")}), time.monotonic()
    try:
        seconds = _seconds()
        events = list(map(_parse, arguments or [os.environ.get("CLOUDRESTIC_EVENT") or ""]))
        task = _task(len(events))
    except InputError as error:
        failure = InputError(f"{error} (hint: {error.hint})")
        log.ending({"action": "unknown", "status": "failed"}, 0, failure)
        return 1
    try:
        for event in events:
            left = seconds and max(seconds - (time.monotonic() - started), 0.001)
            if dispatch(event, left, None, log, task)["status"] != "complete":
                return os.EX_TEMPFAIL
    except Error as error:  # It has been logged.
        return os.EX_TEMPFAIL if isinstance(error, OutOfTimeError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


def _task(events: int) -> Task | None:
    """Return this task if the execution has several."""
    names = "EXECUTION", "TASK_INDEX", "TASK_COUNT"
    execution, number, tasks = (os.environ.get(f"CLOUD_RUN_{name}", "") for name in names)
    if tasks in ("", "1"):
        return None
    if not (execution and re.fullmatch("[0-9]{1,5} [0-9]{1,5}", f"{number} {tasks}")) or (
        int(number) >= int(tasks)
    ):
        raise InputError("the task's $CLOUD_RUN_ variables are not valid", "let Cloud Run set them")
    if events > 1:
        raise InputError("a job with several tasks takes only one event", "run it with one task")
    return Task(execution, int(number), int(tasks))


def _parse(text: str) -> object:
    try:
        return json.loads(text) if text else {"action": "backup"}
    except (ValueError, RecursionError):
        raise InputError("an event is not JSON", 'write it like {"action": "backup"}') from None


def _seconds() -> float | None:
    try:
        seconds = parse_duration(os.environ.get("CLOUDRESTIC_MAX_DURATION") or "0")
        return min(seconds, LONGEST_SECONDS) or None
    except ValueError as error:
        raise InputError(
            f"$CLOUDRESTIC_MAX_DURATION: {error}", "set it to the job's timeout"
        ) from None


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os._exit(main(sys.argv[1:]))  # A normal exit would wait for abandoned transfers.
