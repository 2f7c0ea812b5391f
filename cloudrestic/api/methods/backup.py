"""The methods of `Repository` that back up and restore."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import IO

from cloudrestic.api.methods.base import RepositoryBase, as_paths
from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.restore.options import RestoreOptions, RestoreResult
from cloudrestic.operations.thaw.options import ThawOptions, ThawResult
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import snapshot_name
from cloudrestic.runtime.arguments import as_list, as_path, expect_clean_text, options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.executors import is_elsewhere
from cloudrestic.runtime.paths import AnyPath
from cloudrestic_backends.bucket import is_bucket_url


class BackupMethods(RepositoryBase):
    """The methods that back up and restore."""

    def backup(
        self,
        paths: AnyPath | Iterable[AnyPath],
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> BackupResult:
        """Save files and directories, or one bucket, as a new snapshot.

        Name a bucket by its URL, such as "s3://bucket/prefix". Raises `BackupIncompleteError` if
        a snapshot was saved but lacks something, and `SourceError` if nothing could be read.
        """
        from cloudrestic.operations.backup.sources import backup_files

        chosen = options_or_default(options, BackupOptions)
        named = [paths] if isinstance(paths, str | bytes | os.PathLike) else list(paths)
        if urls := [name for name in named if isinstance(name, str) and is_bucket_url(name)]:
            if len(named) > 1:
                raise InputError("a bucket must be backed up by itself", "make one backup for each")
            return self._backup_bucket(urls[0], None, chosen, progress, cancel)
        operation = partial(backup_files, paths=as_paths(named), options=chosen)
        return self._run(operation, progress, cancel, chosen.max_duration)

    def backup_keys(
        self,
        url: str,
        keys: Iterable[str],
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> BackupResult:
        """Save a copy of a bucket's latest snapshot, with some keys brought up to date.

        The keys are relative to the URL. Each kind of exclusion that `options` does not set is
        taken from that snapshot. The whole bucket is backed up only if it has no snapshot yet, or
        if its latest snapshot has other exclusions or is damaged.
        """
        if not isinstance(url, str) or not is_bucket_url(url):
            raise InputError("`url` is not the URL of a bucket", "write s3://bucket/prefix")
        chosen = options_or_default(options, BackupOptions)
        if chosen.dry_run or chosen.time or chosen.source_at or chosen.force or chosen.parent:
            raise InputError(
                "`dry_run`, `time`, `source_at`, `force` and `parent` cannot be used in a backup"
                " of keys",
                "leave them out",
            )
        if is_elsewhere(chosen.executor):
            raise InputError(
                "a backup of keys cannot be spread over workers", "leave out `executor`"
            )
        return self._backup_bucket(url, as_list("keys", keys), chosen, progress, cancel)

    def backup_stream(
        self,
        stream: IO[bytes],
        filename: AnyPath = "stdin",
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> BackupResult:
        """Save a binary stream as a snapshot of one file. An empty stream is an error."""
        from cloudrestic.operations.backup.sources import backup_stream

        name, chosen = as_path("`filename`", filename), options_or_default(options, BackupOptions)
        operation = partial(backup_stream, stream=stream, filename=name, options=chosen)
        return self._run(operation, progress, cancel, chosen.max_duration)

    def backup_command(
        self,
        command: Sequence[str],
        filename: AnyPath = "stdin",
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> BackupResult:
        """Run a command without a shell, and save its output as a snapshot of one file.

        If the command fails, no snapshot is saved.
        """
        from cloudrestic.operations.backup.sources import backup_command

        name, chosen = as_path("`filename`", filename), options_or_default(options, BackupOptions)
        expect_clean_text("`command`", command)
        operation = partial(backup_command, command=command, filename=name, options=chosen)
        return self._run(operation, progress, cancel, chosen.max_duration)

    def restore(
        self,
        snapshot: Snapshot | str,
        target: AnyPath,
        options: RestoreOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> RestoreResult:
        """Restore a snapshot to a directory, or to the bucket at a URL.

        `snapshot` may be "latest" or the start of an ID, and either may end in ":subfolder".
        Raises `RestoreIncompleteError` if anything could not be restored.
        """
        from cloudrestic.operations.restore.disk.run import restore

        chosen = options_or_default(options, RestoreOptions)
        name = snapshot_name(snapshot)
        if isinstance(target, str) and is_bucket_url(target):
            operation = _restoring_to_bucket(name, target, chosen)
        else:
            operation = partial(
                restore, name=name, path=as_path("`target`", target), options=chosen
            )
        return self._run(operation, progress, cancel, chosen.max_duration)

    def thaw(
        self,
        snapshot: Snapshot | str | None,
        options: ThawOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> ThawResult:
        """Request the archived packs that a restore would read. With None, request all of them."""
        from cloudrestic.operations.thaw.run import thaw

        name = None if snapshot is None else snapshot_name(snapshot)
        chosen = options_or_default(options, ThawOptions)
        return self._run(lambda repo: thaw(repo, name, chosen), progress, cancel)

    def _backup_bucket(
        self,
        url: str,
        keys: Sequence[str] | None,
        options: BackupOptions,
        progress: ProgressCallback | None,
        cancel: threading.Event | None,
    ) -> BackupResult:
        from cloudrestic.operations.backup.bucket import backup_bucket

        operation: Callable[[Session], BackupResult]
        operation = partial(backup_bucket, url=url, options=options, keys=keys)
        if is_elsewhere(options.executor):
            from cloudrestic.operations.backup.in_ranges import SplitBackup
            from cloudrestic.operations.split.on_executor import on_executor

            operation = on_executor(partial(SplitBackup, url), options, options.source_credentials)
        return self._run(operation, progress, cancel, options.max_duration)


def _restoring_to_bucket(
    name: str, url: str, options: RestoreOptions
) -> Callable[[Session], RestoreResult]:
    from cloudrestic.operations.restore.bucket.in_ranges import SplitRestore
    from cloudrestic.operations.restore.bucket.run import restore_to_bucket
    from cloudrestic.operations.split.on_executor import on_executor

    if is_elsewhere(options.executor):
        return on_executor(partial(SplitRestore, name, url), options, options.target_credentials)
    return partial(restore_to_bucket, name=name, url=url, options=options)
