"""An open repository.

The large operations are imported when they are first called, to keep start-up short.
"""

import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Self, TypeVar

from cloudrestic.api.passwords import new_secret
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations import browse, keys
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.check.options import CheckOptions, CheckResult
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.forget.options import ForgetOptions, ForgetResult
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.migrate.options import Migration
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.restore.options import RestoreOptions, RestoreResult
from cloudrestic.operations.settings import store_settings, stored_settings
from cloudrestic.operations.snapshots import list_snapshots
from cloudrestic.operations.tag import TagOptions, tag
from cloudrestic.operations.unlock import unlock
from cloudrestic.repository import access, repository
from cloudrestic.repository.layout import Layout
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_name
from cloudrestic.runtime.arguments import as_list, expect, options_or_default
from cloudrestic.runtime.clock import Clock
from cloudrestic.runtime.events import Event
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.paths import AnyPath

T = TypeVar("T")

ProgressCallback = Callable[[Event], object]


class Repository:
    """An open repository, from `cloudrestic.open` or `cloudrestic.init`.

    Each call takes its own lock and reads the index afresh, so the object can be kept for long
    and shared by threads. `progress` gets one event at a time; if it raises, the call stops as
    it does for Ctrl-C, and passes the exception on.
    """

    def __init__(self, opened: access.Access, progress: ProgressCallback | None) -> None:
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

    def backup(
        self,
        paths: AnyPath | Iterable[AnyPath],
        options: BackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save files and directories as a new snapshot."""
        from cloudrestic.operations.backup.sources import backup_files

        names, chosen = _as_paths(paths), options_or_default(options, BackupOptions)
        return self._run(lambda repo: backup_files(repo, names, chosen), progress)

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
        return self._run(lambda repo: backup_stream(repo, stream, name, chosen), progress)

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
        return self._run(lambda repo: backup_command(repo, command, name, chosen), progress)

    def restore(
        self,
        snapshot: Snapshot | str,
        target: AnyPath,
        options: RestoreOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> RestoreResult:
        """`snapshot` may be `latest` or the start of an ID, and either may end in `:subfolder`."""
        from cloudrestic.operations.restore.run import restore

        chosen = options_or_default(options, RestoreOptions)
        name, path = snapshot_name(snapshot), os.fsencode(target)
        return self._run(lambda repo: restore(repo, name, path, chosen), progress)

    def check(
        self, options: CheckOptions | None = None, *, progress: ProgressCallback | None = None
    ) -> CheckResult:
        """Raises `CheckFailedError` if the repository is damaged."""
        from cloudrestic.operations.check.run import check

        chosen = options_or_default(options, CheckOptions)
        return self._run(lambda repo: check(repo, chosen), progress, cache=chosen.with_cache)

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
        source: "Repository",
        options: CopyOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> CopyResult:
        """Copy snapshots of another repository into this one, unless they are there already."""
        from cloudrestic.operations.copy.run import copy

        expect("the source", source, Repository)
        chosen, origin = options_or_default(options, CopyOptions), source._access
        if source.id == self.id:  # A mirror, whose files would evict ours from the cache.
            origin = dataclasses.replace(origin, cache=None)
        return self._run(
            lambda repo: copy(repository.Repository(origin, repo.job), repo, chosen), progress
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
        expect("the settings argument", settings, StoredSettings)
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

    def _run(
        self,
        operation: Callable[[repository.Repository], T],
        progress: ProgressCallback | None = None,
        *,
        cache: bool = True,
    ) -> T:
        job = Job(progress or self._progress, self._clock)
        return job.run(lambda: operation(repository.Repository(self._access, job, use_cache=cache)))

    @contextmanager
    def _here(self) -> Iterator[repository.Repository]:
        job = Job(self._progress, self._clock)
        with job.running_here():
            yield repository.Repository(self._access, job)


def _as_paths(paths: AnyPath | Iterable[AnyPath]) -> list[bytes]:
    if isinstance(paths, str | bytes | os.PathLike):
        return [os.fsencode(paths)]
    return [os.fsencode(path) for path in paths]
