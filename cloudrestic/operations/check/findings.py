"""Collects what a check has found so far."""

from cloudrestic.operations.check.options import CheckResult
from cloudrestic.runtime.job import Job


class Findings:
    """The damaged and archived packs, and the suggestions, from which the result is built."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.broken_packs: set[str] = set()
        self.archived: set[str] = set()
        self.store_hints: list[str] = []
        """The store's advice for each problem that is only its refusal to return a pack."""
        self.packs_read = 0
        self.suggest_repair_index = False
        self.suggest_prune = False

    def broken(self, pack_id: str, message: str) -> None:
        self.broken_packs.add(pack_id)
        self.job.problem(message)

    def result(self) -> CheckResult:
        return CheckResult(
            broken_packs=tuple(sorted(self.broken_packs)),
            packs_read=self.packs_read,
            suggest_repair_index=self.suggest_repair_index,
            suggest_prune=self.suggest_prune,
            problems=tuple(self.job.problems),
            problem_count=self.job.problem_count,
        )
