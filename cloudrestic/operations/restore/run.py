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
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime.workers import Workers, cpu_count


def restore(repo: Repository, name: str, path: bytes, options: RestoreOptions) -> RestoreResult:
    job = repo.job
    is_everything = Selection(options).is_everything
    if not path or b"\0" in path:
        raise InputError("the target is not a path", "name a directory to restore to")
    real_path = os.path.realpath(path)
    if _is_in_repository(repo, real_path):
        raise InputError("the target is part of the repository", "choose another target")
    if options.delete and is_everything and real_path == b"/":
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
        target, is_new = _open_target(repo, real_path, root, options)
        threads = max(repo.connections, cpu_count())
        with Workers(job, "restore", threads, repo.budget.total) as workers:
            Restorer(target, reader, root, options, ledger, workers, job).run(target_is_new=is_new)
    result = ledger.result(snapshot)
    if not result.ok:
        raise RestoreIncompleteError(
            "the restore is incomplete",
            "another snapshot may have these files intact; run `cloudrestic check --read-data`"
            if ledger.met_damage
            else "clear up what is reported, or choose another target; a rerun does only the rest",
            result,
        )
    return result


def _open_target(
    repo: Repository, path: bytes, root: bytes, options: RestoreOptions
) -> tuple[DiskTarget, bool]:
    """The target, and whether it is known to be empty."""
    rules = MetadataRules(
        ownership_by_name=options.ownership_by_name,
        xattr_wanted=xattr_filter(options),
        warn_once=cache(repo.job.warn),
    )
    # No tree can hold a name that is made from its own hash, so partial files never clash.
    suffix = f".{root[:8].hex()}.partial".encode()
    try:
        is_new = not os.path.lexists(path)
        if is_new and options.dry_run:
            path = b"/"  # Never looked at: nothing can be in the way in a new target.
        elif is_new:
            _make_private_directories(path)
        target = DiskTarget(path, rules, partial_suffix=suffix, replace_directories=options.delete)
        if directory := repo.storage.store.directory:
            status = os.stat(directory)
            target.protected.add((status.st_dev, status.st_ino))
    except OSError as error:
        raise StorageError(
            f"cannot restore to {shown(path)}: {error.strerror}", "choose another target"
        ) from error
    return target, is_new


def _make_private_directories(path: bytes) -> None:
    missing = []
    while not os.path.lexists(path):
        missing.append(path)
        path = os.path.dirname(path)
    for directory in reversed(missing):
        os.makedirs(directory, 0o700, exist_ok=directory != missing[0])


def _is_in_repository(repo: Repository, path: bytes) -> bool:
    """Is it the repository's folder, or does it lie in one of the folders that this has?"""
    storage = repo.storage
    own = {os.fsencode(storage.layout.folder(type)) for type in FileType}
    below = None
    while storage.store.directory and below != b"":
        with suppress(OSError):
            if os.path.samefile(path, storage.store.directory):
                return below is None or below in own
        path, below = os.path.split(path)
    return False
