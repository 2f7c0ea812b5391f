"""Shows an operation's events: as a bar on a terminal, and otherwise as plain lines or JSON."""

import os
import time
from collections.abc import Mapping

from cloudrestic import Event, ItemDone, Notice, Problem, Progress, ScanDone
from cloudrestic.cli import units
from cloudrestic.cli.console import Console
from cloudrestic.runtime.events import SnapshotChosen
from cloudrestic.runtime.text import lossy_text

_PLAIN_INTERVAL = 10.0


class Reporter:
    """A `progress` callback. Commands override the methods for their own JSON."""

    def __init__(self, console: Console) -> None:
        self.console = console
        self._interval = _interval(0.0 if console.json or console.is_terminal else _PLAIN_INTERVAL)
        self._shown_at = time.monotonic()

    def __call__(self, event: Event) -> None:
        match event:
            case Progress():
                self._progress(event)
            case Notice(level="warning"):
                self.console.warn(self.console.with_flag_names(event.message))
            case SnapshotChosen():
                self.console.aside(event.message)
            case Notice():
                self.console.info(
                    self.console.with_flag_names(event.message),
                    verbosity=int(event.level == "detail"),
                )
            case Problem():
                self._problem(event)
            case ItemDone():
                self.item(event)
            case ScanDone():
                self.scan(event)

    def status_json(self, progress: Progress) -> Mapping[str, object] | None:
        return None

    def problem_json(self, problem: Problem) -> Mapping[str, object]:
        return {"message_type": "error", "message": problem.message}

    def item(self, item: ItemDone) -> None: ...

    def scan(self, scan: ScanDone) -> None: ...

    def _problem(self, problem: Problem) -> None:
        problem = Problem(self.console.with_flag_names(problem.message, problem.path), problem.path)
        if self.console.json:
            self.console.event(self.problem_json(problem), to_stderr=True)
        else:
            self.console.warn(problem.message, "error")

    def _progress(self, progress: Progress) -> None:
        console, now = self.console, time.monotonic()
        if console.verbosity < 0 or console.has_raw_output or now - self._shown_at < self._interval:
            return
        self._shown_at = now
        if console.json:
            if status := self.status_json(progress):
                console.event(status)
        elif console.is_terminal:
            # Wait until there is something to show: the command may be prompting for a password.
            if progress.bytes_done or progress.items_done or progress.items_total:
                console.show_bar(progress)
        else:
            parts = "  ".join(units.status_parts(progress))
            console.info(f"[{units.duration(progress.seconds_elapsed)}] {parts}")


def item_problem(problem: Problem, during: str) -> Mapping[str, object]:
    return {
        "message_type": "error",
        "error": {"message": problem.message},
        "during": during,
        "item": lossy_text(problem.path),
    }


def without_zeros(fields: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value}


def _interval(default: float) -> float:
    try:
        rate = float(os.environ.get("RESTIC_PROGRESS_FPS", ""))
    except ValueError:
        return default
    return 1 / rate if rate > 0 else default


class StatusReporter(Reporter):
    """Reports the progress of the commands for which restic has no JSON status lines."""

    def status_json(self, progress: Progress) -> Mapping[str, object]:
        counts = ("items_done", "items_total", "bytes_done", "bytes_total")
        return {
            "message_type": "status",
            "phase": progress.phase,
            "seconds_elapsed": int(progress.seconds_elapsed),
            "percent_done": units.share_done(progress) or 0,
            **{name: getattr(progress, name) for name in counts},
        }
