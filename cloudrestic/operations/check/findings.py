"""What a check has found so far."""

import threading
import time
from typing import Literal

from cloudrestic.operations.check.options import CheckResult
from cloudrestic.runtime.events import Progress
from cloudrestic.runtime.job import Job


class Findings:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.broken_packs: set[str] = set()
        self.packs_read = 0
        self.suggest_repair_index = False
        self.suggest_prune = False
        self._mutex = threading.Lock()
        self._items = self._bytes = 0

    def broken(self, pack_id: str, message: str) -> None:
        self.broken_packs.add(pack_id)
        self.job.problem(message)

    def begin(self, phase: Literal["check", "read-data"], items: int, size: int = 0) -> None:
        started = time.monotonic()
        self._items = self._bytes = 0
        self.job.status = lambda: Progress(
            phase=phase,
            seconds_elapsed=time.monotonic() - started,
            items_done=self._items,
            items_total=items,
            bytes_done=self._bytes,
            bytes_total=size,
            errors=self.job.problem_count,
        )

    def advance(self, size: int = 0) -> None:
        with self._mutex:
            self._items += 1
            self._bytes += size

    def result(self) -> CheckResult:
        return CheckResult(
            broken_packs=tuple(sorted(self.broken_packs)),
            packs_read=self.packs_read,
            suggest_repair_index=self.suggest_repair_index,
            suggest_prune=self.suggest_prune,
            problems=tuple(self.job.problems),
            problem_count=self.job.problem_count,
        )
