"""An open repository.

The large operations are imported when they are first called, to keep start-up short.
"""

import dataclasses
import io
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Self, TypeVar

from cloudrestic.api.passwords import new_secret
from cloudrestic.errors import InputError
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations import browse, keys
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.check.options import CheckOptions, CheckResult
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.cost import CostOptions, CostResult, cost
from cloudrestic.operations.diff import DiffResult, diff
from cloudrestic.operations.find import FindOptions, Match, find
from cloudrestic.operations.forget.options import ForgetOptions, ForgetResult
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.migrate.options import Migration
from cloudrestic.operations.protect import ProtectResult, protect
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.restore.options import RestoreOptions, RestoreResult
from cloudrestic.operations.rewrite import RewriteOptions, rewrite
from cloudrestic.operations.settings import store_settings, stored_settings
from cloudrestic.operations.snapshots import list_snapshots
from cloudrestic.operations.stats import Stats, StatsOptions, stats
from cloudrestic.operations.tag import TagOptions, tag
from cloudrestic.operations.thaw.options import ThawOptions, ThawResult
from cloudrestic.operations.unlock import unlock
from cloudrestic.repository import opening, session
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_name
from cloudrestic.repository.storage.layout import Layout
from cloudrestic.runtime.arguments import as_list, expect, options_or_default
from cloudrestic.runtime.clock import Clock
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.paths import AnyPath
from cloudrestic_backends import Traffic
from cloudrestic_backends.bucket import is_bucket_url

if TYPE_CHECKING:
    from cloudrestic.api.vault import Vault

T = TypeVar("T")


class Repository:
    """An open repository, from `cloudrestic.open` or `cloudrestic.init`.

    Each call takes its own lock and reads the index afresh, so the object can be kept for long
    and shared by threads. `progress` gets one event at a time; if it raises, the call stops as
    it does for Ctrl-C, and passes the exception on.
    """

    def __init__(self, opened: opening.OpenedRepository, progress: ProgressCallback | None) -> None:
        self._access = opened
        self._progress = progress
        self._clock = Clock()

    @property
    def url(self) -> str:
        return self._access.site.store.url

    @property
    def id(self) -> str:
        return self._access.config.id

    @property
    def version(self) -> int:
        return self._access.config.version

    @property
    def layout(self) -> str:
        """`default` or `s3legacy`."""
        return self._access.layouts[0].value

    @property
    def traffic(self) -> Traffic:
        """The requests and bytes since it was opened, of all that shares its `Transport`."""
        return self._access.site.settings.transport.traffic

    def backup(
        self,
        paths: AnyPath | Iterable[AnyPath],
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save files and directories as a new snapshot, or else one bucket, given by its URL."""
        from cloudrestic.operations.backup.sources import backup_files

        chosen = options_or_default(options, BackupOptions)
        named = [paths] if isinstance(paths, str | bytes | os.PathLike) else list(paths)
        if urls := [name for name in named if isinstance(name, str) and is_bucket_url(name)]:
            if len(named) > 1:
                raise InputError("a bucket is backed up by itself", "make one backup for each")
            return self._backup_bucket(urls[0], None, chosen, progress)
        operation = partial(backup_files, paths=_as_paths(named), options=chosen)
        return self._run(operation, progress, chosen.max_duration)

    def backup_keys(
        self,
        url: str,
        keys: Iterable[str],
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save the bucket's latest snapshot anew, with these keys as they are now.

        Keys are relative to the URL. Exclusions that `options` lacks are the snapshot's. The whole
        bucket is backed up only if it has no snapshot yet, or none with these exclusions.
        """
        if not isinstance(url, str) or not is_bucket_url(url):
            raise InputError("that is not the URL of a bucket", "write s3://bucket/prefix")
        chosen = options_or_default(options, BackupOptions)
        if chosen.dry_run or chosen.time or chosen.force or chosen.parent:
            raise InputError(
                "dry_run, time, force and parent are not for a backup of keys", "leave them out"
            )
        return self._backup_bucket(url, as_list("keys", keys), chosen, progress)

    def backup_stream(
        self,
        stream: IO[bytes],
        filename: AnyPath = "stdin",
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save what `stream` gives as a snapshot of one file. An empty stream is an error."""
        from cloudrestic.operations.backup.sources import backup_stream

        name, chosen = os.fsencode(filename), options_or_default(options, BackupOptions)
        return self._run(
            lambda repo: backup_stream(repo, stream, name, chosen), progress, chosen.max_duration
        )

    def backup_command(
        self,
        command: Sequence[str],
        filename: AnyPath = "stdin",
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save the output of a command, which runs without a shell. If it fails, save nothing."""
        from cloudrestic.operations.backup.sources import backup_command

        name, chosen = os.fsencode(filename), options_or_default(options, BackupOptions)
        return self._run(
            lambda repo: backup_command(repo, command, name, chosen), progress, chosen.max_duration
        )

    def restore(
        self,
        snapshot: Snapshot | str,
        target: AnyPath,
        options: RestoreOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> RestoreResult:
        """`snapshot` may be `latest` or the start of an ID, and either may end in `:subfolder`.

        `target` is a directory, or the URL of a bucket.
        """
        from cloudrestic.operations.restore.disk.run import restore

        chosen = options_or_default(options, RestoreOptions)
        name = snapshot_name(snapshot)
        if isinstance(target, str) and is_bucket_url(target):
            from cloudrestic.operations.restore.bucket.run import restore_to_bucket

            operation = partial(restore_to_bucket, name=name, url=target, options=chosen)
        else:
            operation = partial(restore, name=name, path=os.fsencode(target), options=chosen)
        return self._run(operation, progress, chosen.max_duration)

    def thaw(
        self,
        snapshot: Snapshot | str | None,
        options: ThawOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> ThawResult:
        """Request the archived packs that a restore would read; with None, all archived packs."""
        from cloudrestic.operations.thaw.run import thaw

        name = None if snapshot is None else snapshot_name(snapshot)
        chosen = options_or_default(options, ThawOptions)
        return self._run(lambda repo: thaw(repo, name, chosen), progress)

    def protect(
        self, *, dry_run: bool = False, progress: ProgressCallback | None = None
    ) -> ProtectResult:
        """Extend the retention of all that the snapshots need, and tell until when each is safe."""
        return self._run(partial(protect, dry_run=dry_run), progress, cache=False)

    def cost(
        self, options: CostOptions | None = None, *, progress: ProgressCallback | None = None
    ) -> CostResult:
        """Estimate the monthly bill, and the price of a full restore."""
        chosen = options_or_default(options, CostOptions)
        return self._run(lambda repo: cost(repo, chosen), progress)

    def check(
        self, options: CheckOptions | None = None, *, progress: ProgressCallback | None = None
    ) -> CheckResult:
        """Raises `CheckFailedError` if the repository is damaged."""
        from cloudrestic.operations.check.run import check

        chosen = options_or_default(options, CheckOptions)
        return self._run(
            lambda repo: check(repo, chosen), progress, chosen.max_duration, cache=chosen.with_cache
        )

    def forget(
        self, options: ForgetOptions, *, progress: ProgressCallback | None = None
    ) -> ForgetResult:
        """Remove snapshots. Their data stays until `prune`."""
        from cloudrestic.operations.forget.run import forget

        expect("the options argument", options, ForgetOptions)
        return self._run(lambda repo: forget(repo, options), progress)

    def prune(
        self, options: PruneOptions | None = None, *, progress: ProgressCallback | None = None
    ) -> PruneResult:
        """Delete what no snapshot needs. Raises `DamageError` if anything they need is missing."""
        from cloudrestic.operations.prune.run import prune

        chosen = options_or_default(options, PruneOptions)
        return self._run(lambda repo: prune(repo, chosen), progress)

    def tag(
        self, options: TagOptions, *, progress: ProgressCallback | None = None
    ) -> dict[str, Snapshot]:
        """Change tags. Returns the new snapshots, by the IDs of those that they replace."""
        expect("the options argument", options, TagOptions)
        return self._run(lambda repo: tag(repo, options), progress)

    def rewrite(
        self, options: RewriteOptions, *, progress: ProgressCallback | None = None
    ) -> dict[str, Snapshot | None]:
        """Save changed copies of snapshots. Returns them by the old IDs; None in a dry run."""
        expect("the options argument", options, RewriteOptions)
        return self._run(lambda repo: rewrite(repo, options), progress)

    def repair_index(
        self, *, read_all_packs: bool = False, progress: ProgressCallback | None = None
    ) -> RepairResult:
        """Make the index say what the packs hold."""
        from cloudrestic.operations.repair.index import repair_index

        operation = partial(repair_index, read_all_packs=read_all_packs)
        return self._run(operation, progress, cache=False)

    def repair_packs(
        self,
        ids: Iterable[str],
        *,
        keep_in: AnyPath = ".",
        progress: ProgressCallback | None = None,
    ) -> RepairResult:
        """Replace packs with what is intact of them, after copying each to the folder `keep_in`."""
        from cloudrestic.operations.repair.packs import repair_packs

        expect("keep_in", keep_in, str | bytes | os.PathLike)
        named, folder = list(dict.fromkeys(as_list("ids", ids))), Path(os.fsdecode(keep_in))
        return self._run(lambda repo: repair_packs(repo, named, folder), progress, cache=False)

    def repair_snapshots(
        self,
        options: RepairSnapshotsOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> RepairResult:
        """Save copies of the damaged snapshots, without what is lost."""
        from cloudrestic.operations.repair.snapshots import repair_snapshots

        chosen = options_or_default(options, RepairSnapshotsOptions)
        return self._run(lambda repo: repair_snapshots(repo, chosen), progress, cache=False)

    def recover(self, *, progress: ProgressCallback | None = None) -> Snapshot | None:
        """A new snapshot of all trees that no snapshot leads to. None if there are none."""
        from cloudrestic.operations.recover import recover

        return self._run(recover, progress, cache=False)

    def copy_from(
        self,
        source: "Repository | Vault",
        options: CopyOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> CopyResult:
        """Copy snapshots of another repository, or of a vault, unless they are here already."""
        from cloudrestic.operations.copy.run import copy

        chosen = options_or_default(options, CopyOptions)
        if not isinstance(source, Repository):
            return self._import(source, chosen, progress)
        origin = source._access
        if source.id == self.id:  # A mirror, whose files would evict ours from the cache.
            origin = dataclasses.replace(origin, cache=None)
        return self._run(
            lambda repo: copy(session.Session(origin, repo.job), repo, chosen), progress
        )

    def migrations(self) -> list[Migration]:
        """Those that this repository can take."""
        from cloudrestic.operations.migrate.run import migrations

        return self._run(migrations)

    def migrate(
        self, name: Migration, *, force: bool = False, progress: ProgressCallback | None = None
    ) -> bool:
        """False if there was nothing to do. `force` upgrades the version without a check first."""
        from cloudrestic.operations.migrate.run import migrate

        applied = self._run(partial(migrate, name=name, force=force), progress, cache=False)
        if applied and name == "s3_layout":
            self._access = dataclasses.replace(self._access, layouts=(Layout.DEFAULT,))
        elif applied and name == "upgrade_repo_v2":
            config = dataclasses.replace(self._access.config, version=2)
            self._access = dataclasses.replace(self._access, config=config)
        return applied

    def list_keys(self) -> list[KeyInfo]:
        """One for each password, oldest first."""
        return self._run(keys.list_keys)

    def add_key(
        self,
        password: str | bytes,
        *,
        username: str = "",
        hostname: str = "",
        allow_empty_password: bool = False,
    ) -> str:
        """Let another password open the repository, and return the ID of its key."""
        secret = new_secret(password, allow_empty_password)
        return self._run(lambda repo: keys.add_key(repo, secret, username, hostname))

    def change_password(
        self,
        password: str | bytes,
        *,
        username: str = "",
        hostname: str = "",
        allow_empty_password: bool = False,
    ) -> str:
        """Like `add_key`, and remove the key that opened the repository."""
        secret = new_secret(password, allow_empty_password)
        id = self._run(lambda repo: keys.change_password(repo, secret, username, hostname))
        self._access = dataclasses.replace(self._access, key_id=id)
        return id

    def remove_key(self, id: str) -> str:
        """By the start of its ID, which is returned in full. Refuses the key that is in use."""
        expect("the key's ID", id, str)
        return self._run(lambda repo: keys.remove_key(repo, id))

    def stored_settings(self) -> StoredSettings:
        """What the repository keeps for all its clients."""
        return self._run(stored_settings)

    def store_settings(self, settings: StoredSettings) -> None:
        """Operations that are running go on with the settings that they found."""
        self._run(lambda repo: store_settings(repo, settings))

    def snapshots(self, *names: str, filter: SnapshotFilter | None = None) -> list[Snapshot]:
        """Those named, or all that pass the filter; oldest first."""
        return self._run(lambda repo: list_snapshots(repo, names, filter or SnapshotFilter()))

    def snapshot(
        self, name: Snapshot | str = "latest", *, filter: SnapshotFilter | None = None
    ) -> Snapshot:
        """One snapshot, by the start of its ID, or the latest that passes the filter."""
        return self._run(
            lambda repo: browse.find(repo, snapshot_name(name), filter or SnapshotFilter())
        )

    def ls(
        self, snapshot: Snapshot | str, *folders: AnyPath, recursive: bool = False
    ) -> Generator[tuple[bytes, Node], None, None]:
        """(Path, node) of all in a snapshot, or of `folders` and their entries.

        The repository is locked until the iterator is exhausted or closed.
        """
        with self._here() as repo:
            yield from browse.ls(repo, snapshot_name(snapshot), _as_paths(folders), recursive)

    def find(
        self, patterns: Iterable[str], options: FindOptions | None = None
    ) -> Generator[Match, None, None]:
        """Matches in all snapshots, newest first. It locks as `ls` does."""
        wanted, chosen = as_list("patterns", patterns), options_or_default(options, FindOptions)
        with self._here() as repo:
            yield from find(repo, wanted, chosen)

    def diff(
        self,
        source: Snapshot | str,
        target: Snapshot | str,
        *,
        metadata: bool = False,
        progress: ProgressCallback | None = None,
    ) -> DiffResult:
        """What has changed from one snapshot to another; with `metadata`, in that too."""
        names = snapshot_name(source), snapshot_name(target)
        return self._run(lambda repo: diff(repo, *names, metadata=metadata), progress)

    def stats(
        self, options: StatsOptions | None = None, *, progress: ProgressCallback | None = None
    ) -> Stats:
        """Count what snapshots hold."""
        chosen = options_or_default(options, StatsOptions)
        return self._run(lambda repo: stats(repo, chosen), progress)

    def dump(
        self,
        snapshot: Snapshot | str,
        path: AnyPath,
        output: IO[bytes],
        *,
        archive: str = "tar",
        filter: SnapshotFilter | None = None,
        progress: ProgressCallback | None = None,
    ) -> None:
        """Write a file's content to a binary stream, or a directory as a `tar` or a `zip`."""
        from cloudrestic.operations.dump.run import dump

        if isinstance(output, io.TextIOBase) or not hasattr(output, "write"):
            raise InputError("the output is not a binary stream", 'open a file with mode "wb"')
        name, place, among = snapshot_name(snapshot), os.fsencode(path), filter or SnapshotFilter()
        self._run(lambda repo: dump(repo, name, place, output, archive, among), progress)

    def cat(self, kind: browse.CatKind, id: str = "") -> bytes:
        """A file or blob, decrypted. A `tree` goes by `snapshot:folder`; a pack stays sealed."""
        return self._run(lambda repo: browse.cat(repo, kind, id))

    def file_ids(self, kind: browse.FileKind) -> list[str]:
        return self._run(lambda repo: browse.list_files(repo, kind))

    def blob_ids(self) -> Generator[tuple[str, str], None, None]:
        """(`data` or `tree`, ID) of every blob in the index. It locks as `ls` does."""
        with self._here() as repo:
            yield from browse.list_blobs(repo)

    def unlock(self, *, remove_all: bool = False) -> int:
        """Remove the locks of dead processes, or all, and return how many."""
        return self._run(partial(unlock, remove_all=remove_all))

    def close(self) -> None:
        self._access.site.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cloudrestic.Repository {self.url}>"

    def _backup_bucket(
        self,
        url: str,
        keys: Sequence[str] | None,
        options: BackupOptions,
        progress: ProgressCallback | None,
    ) -> BackupResult:
        from cloudrestic.operations.backup.bucket import backup_bucket

        operation = partial(backup_bucket, url=url, options=options, keys=keys)
        return self._run(operation, progress, options.max_duration)

    def _import(
        self, source: "Vault", options: CopyOptions, progress: ProgressCallback | None
    ) -> CopyResult:
        from cloudrestic.api.vault import Vault
        from cloudrestic.operations.vault.importing import import_vault
        from cloudrestic.vault.session import VaultSession

        expect("the source", source, Repository | Vault)
        return self._run(
            lambda repo: import_vault(VaultSession(source._access, repo.job), repo, options),
            progress,
        )

    def _protect_new(self) -> None:
        """Its key and config were written before there was a retention."""
        self._run(partial(protect, dry_run=False, is_new=True), cache=False)

    def _warm(self, settings: Settings, progress: ProgressCallback) -> "Repository":
        """For one invocation of a function: under its deadline, and with what earlier ones read."""
        if self._access.memory is None:
            self._access = dataclasses.replace(self._access, memory=opening.MemoryCache())
        site = dataclasses.replace(self._access.site, settings=settings)
        return Repository(dataclasses.replace(self._access, site=site), progress)

    def _for_browsing(self) -> session.Session:
        """For the views, which are driven by their readers."""
        remembering = dataclasses.replace(self._access, memory=opening.MemoryCache())
        return session.Session(remembering, Job(self._progress, self._clock))

    def _is_as_opened(self) -> bool:
        return self._run(session.Session.is_as_opened)

    def _run(
        self,
        operation: Callable[[session.Session], T],
        progress: ProgressCallback | None = None,
        max_duration: float | None = None,
        *,
        cache: bool = True,
    ) -> T:
        limit = self._access.site.settings.time_limit(max_duration)
        job = Job(progress or self._progress, self._clock, limit)
        return job.run(lambda: operation(session.Session(self._access, job, use_cache=cache)))

    @contextmanager
    def _here(self) -> Iterator[session.Session]:
        job = Job(self._progress, self._clock)
        with job.running_here():
            yield session.Session(self._access, job)


def _as_paths(paths: AnyPath | Iterable[AnyPath]) -> list[bytes]:
    if isinstance(paths, str | bytes | os.PathLike):
        return [os.fsencode(paths)]
    return [os.fsencode(path) for path in paths]
