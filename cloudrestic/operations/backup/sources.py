"""Builds the source for a backup of local files, a stream or a command, and runs the backup."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import IO

from cloudrestic.errors import InputError
from cloudrestic.files.disk.exclusions import Exclusions, Marker
from cloudrestic.files.disk.relocated import Relocated
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.files.patterns import PathFilter
from cloudrestic.files.source import Source
from cloudrestic.files.streams import Opener, StreamSource, reading_command, reading_stream
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.backup.run import backup
from cloudrestic.operations.backup.steps import snapshot_time
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.cache import TAG_NAME, TAG_SIGNATURE
from cloudrestic.runtime.paths import absolute, clean


def backup_files(repo: Session, paths: Sequence[bytes], options: BackupOptions) -> BackupResult:
    if options.source_options:
        raise InputError(
            "`source_options` applies only to a bucket",
            "name the bucket by its URL, such as s3://bucket/prefix",
        )
    markers = [Marker.parse(spec) for spec in options.exclude_if_present]
    if options.exclude_caches:
        markers.append(Marker(TAG_NAME.encode(), TAG_SIGNATURE))
    cache = repo.storage.cache
    exclusions = Exclusions(
        patterns=PathFilter([*options.exclude, *options.exclude_unrecorded], options.iexclude),
        folders={os.fsencode(os.path.normpath(cache.base))} if cache else (),
        markers=markers,
        ignore_files=[os.fsencode(name) for name in options.ignore_files],
        larger_than=options.exclude_larger_than,
        one_file_system=options.one_file_system,
    )
    if options.as_path:
        if len(paths) != 1:
            raise InputError("`as_path` needs exactly one path", "make one backup for each")
        # `.` must mean the directory itself, even if the shell reached it through a symlink.
        paths = [os.path.realpath(paths[0]) if os.path.isdir(paths[0]) else absolute(paths[0])]
    disk = DiskSource(
        paths,
        exclusions,
        repo.job,
        with_atime=options.with_atime,
        all_device_ids=not options.device_id_for_hardlinks,
        report_items=options.report_items,
    )
    source: Source = disk
    if options.as_path:
        source = Relocated(disk, clean(os.fsencode(options.as_path)))
        disk.omissions.relocate(disk.paths[0], source.paths[0])
    now = repo.job.clock.now_ns()
    # Reports and time limits concern single files.
    with nullcontext() if options.report_items or repo.job.limit.is_set else disk.in_runs():
        return backup(repo, source, options, now, disk.omissions, [clean(path) for path in paths])


def backup_stream(
    repo: Session, stream: IO[bytes], filename: bytes, options: BackupOptions
) -> BackupResult:
    return _backup_one(repo, partial(reading_stream, stream, repo.job), filename, options)


def backup_command(
    repo: Session, command: Sequence[str], filename: bytes, options: BackupOptions
) -> BackupResult:
    if isinstance(command, str) or not command:
        raise InputError("the command must be a list of words", 'for example ["pg_dump", "shop"]')
    return _backup_one(repo, partial(reading_command, command, repo.job), filename, options)


def _backup_one(
    repo: Session, opener: Opener, filename: bytes, options: BackupOptions
) -> BackupResult:
    if options.as_path:
        raise InputError(
            "`as_path` cannot be used with a stream", "give the stream a `filename` instead"
        )
    now = repo.job.clock.now_ns()
    return backup(repo, StreamSource(opener, filename, snapshot_time(options, now)), options, now)
