"""Chooses the packs that a check reads, and resumes the reading across time-limited runs."""

import random
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import msgspec

from cloudrestic.errors import OutOfTimeError
from cloudrestic.format.checkpoint import Reach
from cloudrestic.format.times import format_time
from cloudrestic.operations.check.data import check_data
from cloudrestic.operations.check.findings import Findings
from cloudrestic.operations.check.indexes import Expected
from cloudrestic.operations.check.options import CheckOptions
from cloudrestic.operations.check.subset import parse_subset
from cloudrestic.operations.series import SavedProgress, Series
from cloudrestic.repository.checkpoints import end_all_of
from cloudrestic.repository.session import Session
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.time_limit import AGAIN


class _State(msgspec.Struct):
    """The state that a check stores in its checkpoint."""

    sound: set[str]
    """The packs that earlier runs of this series have found intact."""


def read_packs(
    repo: Session,
    sizes: Mapping[str, int],
    expected: Mapping[str, Expected],
    options: CheckOptions,
    findings: Findings,
    executor: Executor | None,
) -> None:
    """Read and verify the chosen packs. Raise `OutOfTimeError` if another run should follow.

    No further run is requested once damage was found. A run without a time limit does not rely on
    the checkpoint, and reads every chosen pack.
    """
    job = repo.job
    # A relative time differs in each run, and a pack is sound whichever time selected it.
    task = "check", options.read_data_subset, options.snapshots, replace(options.filter, at=None)
    series = Series(repo, _State, task, is_required=job.limit.is_set)
    earlier = series.state.sound if series.state and job.limit.is_set else set()
    sound = earlier & sizes.keys()
    ids = _choose(repo, sizes, options, sound)
    total = len(sound) + len(ids)
    if sound:
        since = format_time(series.since_ns // SECOND * SECOND)
        job.info(f"carrying on from a checkpoint: {plural(len(sound), 'pack')} read since {since}")

    def work() -> bool:
        check_data(repo, ids, expected, findings, executor, sound)
        return len(sound) + len(findings.archived) >= total or bool(job.problem_count)

    def saved_progress() -> SavedProgress[_State] | None:
        read = sound.copy()
        return None if job.problem_count else SavedProgress(_State(read), Reach(amount=len(sound)))

    if not series.run(work, saved_progress):
        raise OutOfTimeError(f"the time is up after {len(sound)} of {plural(total, 'pack')}", AGAIN)
    series.end()


def discard_checkpoints(repo: Session) -> None:
    """Remove the checkpoints of all checks. After damage, earlier reads no longer count."""
    if not repo.settings.as_of:
        end_all_of(repo, _State)


def _choose(
    repo: Session, sizes: Mapping[str, int], options: CheckOptions, done: set[str]
) -> list[str]:
    subset = options.read_data_subset
    chosen = list(sizes) if subset is None else parse_subset(subset)(sizes, random.SystemRandom())
    repo.job.info(
        f"read {len(chosen)} of {plural(len(sizes), 'pack')}" if subset else "read all data"
    )
    left = [id for id in chosen if id not in done]
    is_sample = subset is not None and "/" not in subset
    return left[: max(0, len(chosen) - len(done))] if is_sample else left
