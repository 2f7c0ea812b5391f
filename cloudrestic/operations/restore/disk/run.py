"""Restores a snapshot to a local directory: checks the target, then runs the restorer."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

from cloudrestic.errors import InputError, StorageError
from cloudrestic.files.disk.metadata import MetadataRules
from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.format.strings import shown
from cloudrestic.operations.browse import Opened
from cloudrestic.operations.buckets import key_file
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.disk.restorer import Restorer
from cloudrestic.operations.restore.options import FOR_BUCKETS, RestoreOptions, RestoreResult
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.operations.restore.steps import restore_with
from cloudrestic.operations.restore.target_record import RestoreState, TargetRecord
from cloudrestic.operations.restore.xattr_filter import xattr_filter
from cloudrestic.operations.series import CheckpointError, Series
from cloudrestic.operations.shared_options import refuse_bucket_options
from cloudrestic.operations.thaw.needs import Lacking
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic.runtime.workers import Workers, cpu_count

_REMOTE = re.compile(
    rb"(abfss?|az|azure|b2|ftp|gcs|gs|https?|oci|oss|rclone|rest|s3a?|sftp|smb|ssh|swift|webdav):"
)


def restore(repo: Session, name: str, path: bytes, options: RestoreOptions) -> RestoreResult:
    """Restore the named snapshot to the directory `path`."""
    real_path = real_target(path, options, partial(_is_in_repository, repo))
    write = partial(_write, repo, real_path, options)
    return restore_with(
        write, repo, name, shown(path), options, _lacking_at(repo, real_path, options)
    )


def real_target(path: bytes, options: RestoreOptions, is_taken: Callable[[bytes], bool]) -> bytes:
    """Resolve the target's path. Raise `InputError` unless it is safe to restore there."""
    for_buckets = ("target_options", "target_credentials", "executor", *FOR_BUCKETS)
    refuse_bucket_options(options, for_buckets, "write its URL, like s3://bucket/prefix")
    if _REMOTE.match(path):
        raise InputError(
            "a target is a directory, s3://, gs:// or azure://",
            "for a directory of that name, put ./ in front",
        )
    if not path or b"\0" in path:
        raise InputError("the target is not a path", "name a directory to restore to")
    real_path = os.path.realpath(path)
    if is_taken(real_path):
        raise InputError(
            "the target is part of the repository, or of a mirror", "choose another target"
        )
    if options.delete and Selection(options).is_everything and real_path == b"/":
        raise InputError(
            "restoring to / with `delete` would delete everything that is not in the snapshot",
            "limit it with `include` or `exclude`",
        )
    return real_path


def _write(
    repo: Session,
    path: bytes,
    options: RestoreOptions,
    opened: Opened,
    rule: TargetRule,
    counts: RestoreCounts,
) -> bool:
    """Write the snapshot to `path`, and return False if the time ran out.

    The checkpoint only saves the next run some hashing.
    """
    job, (_, reader, root) = repo.job, opened
    task = "restore", root, identity.hostname(), path, options.task
    # The first release stored only a time. Such a checkpoint is read and then ignored.
    kind = cast(type[RestoreState], RestoreState | int)
    series = Series(repo, kind, task, is_required=False, is_possible=not options.dry_run)
    # Not every file system keeps a ctime, so a run without a time limit hashes everything.
    record = TargetRecord(series, job.limit, is_trusted=job.limit.is_set)
    directory = repo.storage.store.directory
    target, is_new = open_target(path, root, options, [directory] if directory else [], job)
    workers = Workers(job, "restore", max(repo.transfers, cpu_count()), repo.budget.packs)
    restorer = Restorer(target, reader, root, options, rule, record, counts, workers, job)

    def work() -> bool:
        with workers, suppress(TimeIsUpError):
            restorer.run(target_is_new=is_new)
            return True
        return counts.met_damage

    try:
        is_over = series.run(work, restorer.saved_progress)
    except CheckpointError as error:
        if not job.limit.has_changed_anything:
            raise
        job.warn(f"the next run has to hash all restored files again, because {error}")
        return False
    if is_over:
        series.end()
    return is_over


def _lacking_at(repo: Session, path: bytes, options: RestoreOptions) -> Lacking:
    """Return a function that finds, by a dry run, which blobs the target lacks.

    The dry run may hash the whole target, so it happens only on demand and once per tree.
    """
    job, dry = (
        repo.job,
        replace(options, dry_run=True, verify=False, max_duration=None, max_delete=None),
    )
    if options.verify and options.overwrite == "if-changed":
        dry = replace(dry, overwrite="always")  # With `verify`, no mtime is trusted.
    known: dict[bytes, BlobSet] = {}

    def lacking(reader: BlobReader, root: bytes) -> BlobSet | None:
        if root not in known and os.path.lexists(path):
            target, _ = open_target(path, root, dry, [], job)
            unreported = RestoreCounts(Job(), report_items=False, expected_bytes=0)
            with (
                Workers(job, "compare", cpu_count(), repo.budget.total) as workers,
                suppress(TimeIsUpError),
            ):
                rule, no_record = TargetRule(dry), TargetRecord(None, job.limit)
                restorer = Restorer(
                    target, reader, root, dry, rule, no_record, unreported, workers, job
                )
                known[root] = restorer.find_lacking()
        return known.get(root)

    return lacking


def open_target(
    path: bytes, root: bytes, options: RestoreOptions, protected: Iterable[str], job: Job
) -> tuple[DiskTarget, bool]:
    """Open or create the target directory. Return it, and whether it is known to be empty."""
    rules = MetadataRules(
        ownership_by_name=options.ownership_by_name,
        xattr_wanted=xattr_filter(options),
        warn_once=job.warn_once,
    )
    # No tree can contain a name derived from its own hash, so partial files never clash.
    suffix = f".{root[:8].hex()}.partial".encode()
    try:
        is_new = not os.path.lexists(path)
        if is_new and options.dry_run:
            path = b"/"  # This path is never read, as nothing is in the way in a new target.
        elif is_new:
            _make_private_directories(path)
        target = DiskTarget(path, rules, partial_suffix=suffix)
        for directory in protected:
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


def _is_in_repository(repo: Session, path: bytes) -> bool:
    """Tell whether `path` is the repository, or lies in one of the folders of it or of a mirror."""
    storage, key = repo.storage, os.fsencode(key_file(repo))
    own = {os.fsencode(storage.layout.folder(type)) for type in FileType}
    below = None
    while below != b"":
        if below in own and os.path.lexists(os.path.join(path, key)):
            return True
        with suppress(OSError):
            if storage.store.directory and os.path.samefile(path, storage.store.directory):
                return below is None or below in own
        path, below = os.path.split(path)
    return False
