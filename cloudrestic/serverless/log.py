"""Writes logs as one JSON object on each line, which CloudWatch and Cloud Logging both read."""

import sys
import time
from collections.abc import Callable, Mapping

from cloudrestic import Event, Notice, Problem, Progress
from cloudrestic.runtime.text import to_json

_PROGRESS_EVERY = 30.0
_MOST_PROBLEMS = 1000
_NOT_LOGGED = ("next", "message", "batchItemFailures", "snapshots", "changes", "ranges")
"""Fields of the answer to leave out of the log. The next event may hold credentials."""

Metrics = Callable[[str, Mapping[str, tuple[float, str]]], Mapping[str, object]]
"""Takes the action and each metric's value and unit, and returns fields for the last line."""


class Log:
    """The log of one invocation."""

    def __init__(self, context: Mapping[str, object], metrics: Metrics | None = None) -> None:
        self._context = context
        self._metrics = metrics
        self._shown_at = time.monotonic()
        self._problems = 0

    def event(self, event: Event) -> None:
        if isinstance(event, Notice) and event.level != "detail":
            self._write(event.level.upper(), event.message)
        elif isinstance(event, Problem) and self._problems < _MOST_PROBLEMS:
            self._problems += 1
            self._write("ERROR", event.message)
        elif isinstance(event, Progress) and time.monotonic() - self._shown_at >= _PROGRESS_EVERY:
            self._shown_at = time.monotonic()
            done = {"items_done": event.items_done, "bytes_done": event.bytes_done}
            self._write("INFO", "progress", phase=event.phase, **done)

    def ending(
        self, answer: Mapping[str, object], seconds: float, error: Exception | None = None
    ) -> None:
        action, status, summary = str(answer["action"]), answer["status"], answer.get("summary")
        counted = str(answer.get("of", action))  # A join that has ended counts as its whole action.
        added = summary.get("data_added_packed", 0) if isinstance(summary, Mapping) else 0
        values = {
            "Succeeded": (int(status == "complete"), "Count"),
            "Incomplete": (int(status in ("incomplete", "planned")), "Count"),
            "Failed": (int(status in ("failed", "partial")), "Count"),
            "Duration": (round(seconds, 3), "Seconds"),
            # Count only at the end: a summary includes what earlier invocations have added.
            "BytesAdded": (added if status in ("complete", "partial") else 0, "Bytes"),
        }
        fields = {name: value for name, value in answer.items() if name not in _NOT_LOGGED}
        fields |= (
            self._metrics(counted, values) if self._metrics else {"seconds": round(seconds, 3)}
        )
        if error:
            self._write("ERROR", str(error), error=type(error).__name__, **fields)
        elif status == "partial":
            self._write("ERROR", str(answer["message"]), **fields)
        else:
            self._write("INFO", f"{action} is {status}", **fields)

    def _write(self, level: str, message: str, **fields: object) -> None:
        line = {"level": level, "severity": level, "message": message, **self._context, **fields}
        sys.stdout.write(to_json(line) + "\n")
        sys.stdout.flush()
