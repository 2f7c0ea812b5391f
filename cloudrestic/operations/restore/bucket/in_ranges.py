"""Restores a snapshot to a bucket in slices, and adds up what the workers have done."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from cloudrestic.operations.browse import Opened
from cloudrestic.operations.restore.bucket.losses import report_losses
from cloudrestic.operations.restore.bucket.run import Restorer
from cloudrestic.operations.restore.bucket.target import opened_target, snapshot_for
from cloudrestic.operations.restore.bucket.uploader import target_errors
from cloudrestic.operations.restore.counts import RestoreCounts, Tally
from cloudrestic.operations.restore.deletion_limit import limit_deletions
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.operations.restore.steps import conclude, restore_with
from cloudrestic.operations.split.steps import Part, Plan, SplitOperation, refuse_dry_run, replay
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList, pinned, split_subfolder
from cloudrestic.repository.trees.slices import Path, Slice, cut_into_slices
from cloudrestic.runtime.job import Job


class RestorePlan(Plan):
    """The plan of a restore."""

    snapshot: str
    """The snapshot's full ID, and the subfolder if there is one."""
    cuts: list[Path]
    most_deletions: list[int]
    """Each slice's share of what `max_delete` allows. It is empty if there is no limit."""


class RestoredRange(Part):
    """The counts of one slice."""

    tally: Tally


@dataclass(frozen=True)
class SplitRestore(SplitOperation[RestorePlan, RestoredRange, RestoreResult]):
    """The steps of a restore of the named snapshot to the bucket at `url`."""

    name: str
    url: str
    options: RestoreOptions

    phase = "restore"
    plan_type = RestorePlan
    part_type = RestoredRange

    def __post_init__(self) -> None:
        refuse_dry_run(self.options.dry_run)

    @property
    def task(self) -> Sequence[object]:
        options = self.options
        target = self.url, sorted(options.target_options.items())
        return "restore", self.name, target, options.task, options.delete, options.max_delete

    def plan(self, repo: Session, id: str) -> RestorePlan:
        options, plans = self.options, list[RestorePlan]()
        with opened_target(repo, self.url, options) as target:
            name = snapshot_for(repo, self.name, target, options)

            def cut(opened: Opened, rule: TargetRule, counts: RestoreCounts) -> bool:
                cuts = cut_into_slices(opened.reader, opened.root, options.ranges, repo.job)
                restorer = Restorer(repo, target, opened, options, rule, counts)
                with target_errors():
                    most = _shares_of_deletions(restorer, cuts, options, counts, repo.job)
                snapshot = pinned(name, opened.snapshot.id)
                plans.append(RestorePlan(snapshot, cuts, most, id=id, ranges=len(cuts) + 1))
                return True

            restore_with(cut, repo, name, target.client.bucket.url, options)
        return plans[0]

    def work(
        self, repo: Session, plan: RestorePlan, number: int, keep: Callable[[RestoredRange], None]
    ) -> None:
        options, job = replace(self.options, thaw=False, max_delete=None), repo.job
        part = _slices(plan.cuts)[number]
        with opened_target(repo, self.url, options) as target:

            def write(opened: Opened, rule: TargetRule, counts: RestoreCounts) -> bool:
                if plan.most_deletions:
                    counts.most_deletions = plan.most_deletions[number]
                with target_errors():
                    task = plan.id, number
                    if not Restorer(repo, target, opened, options, rule, counts, part, task).run():
                        return False
                done = counts.progress()
                report = RestoredRange(
                    counts.tally(),
                    items=done.items_done + done.items_skipped,
                    size=done.bytes_done + done.bytes_skipped,
                    problems=job.problems,
                    problem_count=job.problem_count,
                    warnings=job.warnings,
                )
                keep(report)
                return True

            with suppress(RestoreIncompleteError):  # The join raises it.
                url = target.client.bucket.url
                restore_with(write, repo, plan.snapshot, url, options, None)

    def join(
        self, repo: Session, plan: RestorePlan, parts: Sequence[RestoredRange]
    ) -> RestoreResult:
        id = split_subfolder(plan.snapshot)[0]
        snapshot = SnapshotList(repo).find(id, self.options.filter)
        counts = RestoreCounts(repo.job, report_items=False, expected_bytes=0)
        replay(parts, repo.job)
        for part in parts:
            counts.include(part.tally)
        report_losses(counts, snapshot, self.options, repo.job)
        return conclude(counts, snapshot, self.options)


def _slices(cuts: Sequence[Path]) -> list[Slice]:
    return [Slice(*bounds) for bounds in pairwise([(), *cuts, ()])]


def _shares_of_deletions(
    restorer: Restorer,
    cuts: Sequence[Path],
    options: RestoreOptions,
    counts: RestoreCounts,
    job: Job,
) -> list[int]:
    """Apply `max_delete`. Give each slice its surplus objects, and an equal part of the rest.

    Without a limit, nothing is surveyed and the list is empty.
    """
    totals = [0]

    def survey(tally: RestoreCounts) -> int:
        shared = 0
        for part in _slices(cuts):
            shared += restorer.survey(part, tally)
            totals.append(tally.items_deleted)
        return shared

    limit_deletions(options, survey, 0, counts, job)
    spare = counts.most_deletions - totals[-1]
    return [end - start + int(spare) // (len(cuts) + 1) for start, end in pairwise(totals)]
