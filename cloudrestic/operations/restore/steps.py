"""Runs the steps that every restore shares: thaw, open the snapshot, write, and report."""

import shlex
from collections.abc import Callable
from datetime import datetime

from cloudrestic.files.patterns import PATTERN_FLAGS
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.browse import Opened, open_snapshot
from cloudrestic.operations.buckets import key_file
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreOutOfTimeError,
    RestoreResult,
)
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.operations.thaw.needs import Lacking, all_lacking, obstacle_to_restore
from cloudrestic.operations.thaw.run import thaw
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import describe_snapshot, pinned, split_subfolder
from cloudrestic.runtime.text import plural

_PATTERNS_SHOWN = 8

Write = Callable[[Opened, TargetRule, RestoreCounts], bool]
"""Writes the target, and returns False if another run should continue the work.

After damage has been found it returns True, because no further run should follow.
"""


def restore_with(
    write: Write,
    repo: Session,
    name: str,
    target: str,
    options: RestoreOptions,
    lacking: Lacking | None = all_lacking,
) -> RestoreResult:
    """Restore a snapshot through `write`. `target` is the name that messages use for the target.

    Without `lacking`, it does not look for archived packs.
    """
    job, selection = repo.job, Selection(options)
    if (
        lacking
        and options.thaw
        and (thawed := thaw(repo, name, options.for_thaw, lacking).snapshot)
    ):
        name = pinned(name, thawed.id)
    with repo.reading():
        snapshot, reader, root = opened = open_snapshot(repo, name, options.filter)
        command = _thaw_command(pinned(name, snapshot.short_id), options, repo.settings.as_of)
        if error := lacking and obstacle_to_restore(
            repo, reader, root, selection, lacking, command
        ):
            if not options.dry_run:
                raise error
            job.warn(f"{error}; {error.hint}")
        job.info(f"restoring {describe_snapshot(snapshot)} to {target}")
        if count := snapshot.unread_count:
            job.warn(
                f"the snapshot is incomplete: its backup could not read {plural(count, 'item')}"
            )
        is_whole = selection.is_everything and root.hex() == snapshot.tree
        expected = snapshot.summary.total_bytes_processed if is_whole and snapshot.summary else 0
        counts = RestoreCounts(
            job,
            report_items=options.report_items,
            expected_bytes=expected,
            is_dry_run=options.dry_run,
        )
        job.status = counts.progress
        job.limit.stop = lambda: RestoreOutOfTimeError(counts.result(snapshot))
        rule = TargetRule(options, snapshot, split_subfolder(name)[1], key_file(repo))
        is_over = write(opened, rule, counts)
    if not is_over:  # Problems so far can be dropped, as the last run meets them again.
        raise RestoreOutOfTimeError(counts.result(snapshot))
    return conclude(counts, snapshot, options)


def conclude(counts: RestoreCounts, snapshot: Snapshot, options: RestoreOptions) -> RestoreResult:
    """Return the result of a restore that has ended. Raise it if there were problems."""
    result = counts.result(snapshot)
    if not result.ok:
        if options.dry_run and not counts.met_damage:
            raise RestoreIncompleteError(
                "the restore would fail", "fix the reported problems first", result
            )
        raise RestoreIncompleteError("the restore is incomplete", _next_step(counts), result)
    return result


def _next_step(counts: RestoreCounts) -> str:
    if counts.store_hint:
        return f"{counts.store_hint}; if a rerun fails too, run `cloudrestic check --read-data`"
    if counts.met_damage:
        return "another snapshot may have these files intact; run `cloudrestic check --read-data`"
    return "fix the reported problems or choose another target; a rerun does only the rest"


def _thaw_command(name: str, options: RestoreOptions, as_of: datetime | None) -> str:
    """Build the command line that thaws exactly what this restore needs."""
    words = ["cloudrestic", "thaw", name, *([f"--as-of={as_of.isoformat()}"] if as_of else [])]
    patterns = [
        f"--{flag}={pattern}" for flag in PATTERN_FLAGS for pattern in getattr(options, flag)
    ]
    if len(patterns) > _PATTERNS_SHOWN:
        return shlex.join(words) + " SAME-PATTERNS"
    return shlex.join([*words, *patterns])
