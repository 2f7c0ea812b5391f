"""Refuses a restore that would delete more than `max_delete` allows."""

import re
from collections.abc import Callable

from cloudrestic.errors import InputError
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import plural


def limit_deletions(
    options: RestoreOptions,
    survey: Callable[[RestoreCounts], int],
    earlier: int,
    counts: RestoreCounts,
    job: Job,
) -> None:
    """Count what the restore would delete, and raise if that is too much.

    `survey` changes nothing. It reports what would be deleted or spared, and returns how many items
    the target and the snapshot both have. Earlier runs of the task have deleted `earlier` items.
    """
    if options.max_delete is None or not options.delete:
        return
    tally = RestoreCounts(Job(), report_items=False, expected_bytes=0)
    shared = survey(tally)
    doomed = earlier + tally.items_deleted
    total = doomed + tally.items_spared + shared
    if percent := re.fullmatch("(.*)%", str(options.max_delete)):
        allowed = int(total * float(percent[1]) / 100 + 1e-9)
    else:
        allowed = int(options.max_delete)
    if doomed <= allowed:
        counts.most_deletions = allowed - earlier
        return
    message = (
        f"refusing to delete {doomed} of the target's {plural(total, 'item')}, because"
        f" `max_delete` allows {allowed}"
    )
    if not options.dry_run:
        raise InputError(message, "check the snapshot and the target with `dry_run`")
    job.problem(f"the restore would stop, {message}")
