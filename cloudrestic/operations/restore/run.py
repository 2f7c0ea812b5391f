"""The steps of a restore."""

import os
from contextlib import suppress
from functools import cache

from cloudrestic.errors import InputError, StorageError
from cloudrestic.files.disk_target import DiskTarget
from cloudrestic.files.metadata import MetadataRules
from cloudrestic.format.strings import shown
from cloudrestic.operations.browse import open_snapshot
from cloudrestic.operations.restore.ledger import Ledger
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.operations.restore.restorer import Restorer
from cloudrestic.operations.restore.selection import Selection, xattr_filter
from cloudrestic.operations.snapshots import describe_snapshot
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime.workers import Workers, cpu_count


def restore(repo: Repository, name: str, path: bytes, options: RestoreOptions) -> RestoreResult:
    job = repo.job
    is_everything = Selection(options).is_everything
    if not path or b"\0" in path:
        raise InputError("the target is not a path", "name a directory to restore to")
    if options.delete and is_everything and os.path.realpath(path) == b"/":
        raise InputError(
            "restoring to / with --delete would delete all that is not in the snapshot",
            "limit it with --include or --exclude",
        )
    with repo.reading():
        snapshot, reader, root = open_snapshot(repo, name, options.filter)
        job.info(f"restoring {describe_snapshot(snapshot)} to {shown(path)}")
        summary = snapshot.summary if is_everything and root.hex() == snapshot.tree else None
        expected = summary.total_bytes_processed if summary else 0
        ledger = Ledger(job, report_items=options.report_items, expected_bytes=expected)
        job.status = ledger.progress
        target, is_new = _open_target(repo, path, options)
        threads = max(repo.connections, cpu_count())
        with Workers(job, "restore", threads, repo.budget.total) as workers:
            Restorer(target, reader, root, options, ledger, workers, job).run(target_is_new=is_new)
    result = ledger.result(snapshot)
    if not result.ok:
        raise RestoreIncompleteError(
            "the restore is incomplete",
            "all else was restored; if data is damaged, try another snapshot and run `check`",
            result,
        )
    return result


def _open_target(repo: Repository, path: bytes, options: RestoreOptions) -> tuple[DiskTarget, bool]:
    """The target, and whether it is known to be empty."""
    rules = MetadataRules(
        ownership_by_name=options.ownership_by_name,
        xattr_wanted=xattr_filter(options),
        warn_once=cache(repo.job.warn),
    )
    is_new = not os.path.lexists(path)
    try:
        if is_new and options.dry_run:
            path = b"/"  # Never looked at: nothing can be in the way in a new target.
        elif is_new:
            os.makedirs(path, 0o700, exist_ok=True)
        target = DiskTarget(path, rules, replace_directories=options.delete)
    except OSError as error:
        raise StorageError(
            f"cannot restore to {shown(path)}: {error.strerror}", "choose another target"
        ) from error
    # `--delete` must not saw off the branch that it sits on.
    with suppress(OSError):
        if repo.storage.store.directory:
            status = os.stat(repo.storage.store.directory)
            target.protected.add((status.st_dev, status.st_ino))
            if options.delete and os.path.samestat(status, os.stat(path)):
                raise InputError("the target is the repository itself", "choose another target")
    return target, is_new
