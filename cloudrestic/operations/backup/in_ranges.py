"""Backs up a bucket in ranges of keys, and joins their trees into one snapshot.

A worker stores packs, index files and a tree of its range, under a lock of its own. Nothing
protects those for certain until the join has saved the snapshot. So each worker names the packs
that its tree needs, and the join looks for all of them under its lock.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from cloudrestic.files.bucket.joined import JoinedRanges
from cloudrestic.files.bucket.key_space import KeyRange
from cloudrestic.files.bucket.partition import cut_into_ranges
from cloudrestic.files.bucket.reader import source_errors
from cloudrestic.format.coverage import Coverage
from cloudrestic.operations.backup.bucket import BucketBackup, opened_source
from cloudrestic.operations.backup.counts import Added
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.backup.steps import tree_of
from cloudrestic.operations.split.steps import (
    Part,
    Plan,
    SplitOperation,
    StaleRangesError,
    refuse_dry_run,
    replay,
)
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session


class BackupPlan(Plan):
    """The plan of a backup."""

    cuts: list[str]
    """The keys at which all ranges but the first begin."""
    time_ns: int
    base_id: str | None
    base: bytes | None
    """`base_id` and `base` are the bucket's latest snapshot at that time, and its tree."""


class BackedUpRange(Part):
    """The tree of one range, with what it lacks and its counts."""

    tree: bytes
    coverage: Coverage
    files: dict[str, int]
    dirs: dict[str, int]
    data: Added
    trees: Added


@dataclass(frozen=True)
class SplitBackup(SplitOperation[BackupPlan, BackedUpRange, BackupResult]):
    """The steps of a backup of the bucket at `url`."""

    url: str
    options: BackupOptions

    phase = "backup"
    plan_type = BackupPlan
    part_type = BackedUpRange

    def __post_init__(self) -> None:
        refuse_dry_run(self.options.dry_run)

    @property
    def task(self) -> Sequence[object]:
        options = self.options
        source = self.url, sorted(options.source_options.items())
        return "backup", source, options.host, options.selection

    def plan(self, repo: Session, id: str) -> BackupPlan:
        now = repo.job.clock.now_ns()
        with self._backup(repo, now) as backup, backup.steps.locked():
            latest = backup.history.refresh()
            with backup.as_of_its_time(), source_errors(are_fatal=True):
                cuts = cut_into_ranges(backup.client, self.options.ranges, backup.exclusions)
        base_id, base = latest.id if latest else None, tree_of(latest)
        repo.job.problems, repo.job.problem_count = [], 0  # The workers meet them too.
        return BackupPlan(cuts, now, base_id, base, id=id, ranges=len(cuts) + 1)

    def work(
        self, repo: Session, plan: BackupPlan, number: int, keep: Callable[[BackedUpRange], None]
    ) -> None:
        job = repo.job
        with self._backup(repo, plan.time_ns) as backup, (steps := backup.steps).locked():
            with backup.as_of_its_time():
                index, source = backup.prepare()[0], backup.listed_source()
                source.keys = KeyRange(["", *plan.cuts][number], [*plan.cuts, None][number])
                resumption = steps.resume(["range", plan.id, number], None, None)
                tree = steps.store(index, source, tree_of(steps.parent), resumption)
            counts = steps.counts
            report = BackedUpRange(
                tree,
                steps.omissions.coverage(),
                dict(counts.files),
                dict(counts.dirs),
                counts.data,
                counts.trees,
                items=counts.files.total(),
                size=counts.size,
                problems=job.problems,
                problem_count=job.problem_count,
                warnings=job.warnings,
                packs=sorted(steps.needed_packs),
            )
            keep(report)
            resumption.series.end()

    def join(self, repo: Session, plan: BackupPlan, parts: Sequence[BackedUpRange]) -> BackupResult:
        with self._backup(repo, plan.time_ns) as backup:
            steps, counts = backup.steps, backup.steps.counts
            with steps.locked():
                repo.window.wait()  # The workers' index files must be visible.
                index = backup.prepare()[0]
                _expect_all_packs(repo, index, parts)
                replay(parts, repo.job)
                for part in parts:
                    steps.omissions.include(part.coverage)
                source = backup.new_source(JoinedRanges)
                source.join(BlobReader(repo, index).folders, [p.tree for p in parts], plan.cuts)
                resumption = steps.resume(["join", plan.id], None, None)
                resumption.may_adopt = False
                tree = steps.store_whole(index, source, resumption)
                for part in parts:
                    counts.files.update(part.files)
                    counts.dirs.update(part.dirs)
                    counts.size += part.size
                    counts.data.include(part.data)
                    counts.trees.include(part.trees)
                backup.save(index, backup.catch_up(index, tree, plan.base_id, plan.base), None)
            return backup.finish()

    @contextmanager
    def _backup(self, repo: Session, start_ns: int) -> Iterator[BucketBackup]:
        with opened_source(repo, self.url, self.options) as client:
            yield BucketBackup(repo, client, self.options, None, start_ns)


def _expect_all_packs(repo: Session, index: BlobIndex, parts: Sequence[BackedUpRange]) -> None:
    inventory = Inventory(repo, index)

    def stays(pack: str) -> bool:
        return (
            pack in index and pack not in index.condemned and inventory.is_sound(index.number(pack))
        )

    if stale := [number for number, part in enumerate(parts) if not all(map(stays, part.packs))]:
        raise StaleRangesError(stale)
