"""Vaults in the early Kopia format."""

import os
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import IO, Self, TypeVar

from cloudrestic.api import passwords
from cloudrestic.api.locations import Location, reach, url_of
from cloudrestic.errors import InputError
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.backup.options import BackupResult
from cloudrestic.operations.restore.options import RestoreOptions, RestoreResult
from cloudrestic.operations.vault import browse
from cloudrestic.operations.vault.backup import backup
from cloudrestic.operations.vault.check import check
from cloudrestic.operations.vault.options import VaultBackupOptions, VaultCheckResult
from cloudrestic.operations.vault.restore import restore
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site
from cloudrestic.repository.snapshots import SnapshotFilter, snapshot_name
from cloudrestic.runtime.arguments import expect, options_or_default
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.paths import AnyPath
from cloudrestic.vault import identity, opening
from cloudrestic.vault.blocks import DEFAULT_FORMAT, FORMATS
from cloudrestic.vault.config import RepositoryFormat
from cloudrestic.vault.session import VaultSession

T = TypeVar("T")

_SHORTEST_PASSWORD = 12
_SHORTEST_KEY = 16


class Vault:
    """An open vault, from `cloudrestic.open_vault` or `cloudrestic.init_vault`.

    Its methods take progress callbacks, stop and fail as those of a `Repository` do.
    """

    def __init__(self, opened: opening.OpenedVault, progress: ProgressCallback | None) -> None:
        self._access = opened
        self._progress = progress

    @property
    def url(self) -> str:
        return self._access.vault.site.store.url

    @property
    def store_url(self) -> str:
        """Of its repository."""
        return self._access.repository.site.store.url

    @property
    def format(self) -> str:
        return self._access.repository_format.object_format

    def backup(
        self,
        path: AnyPath,
        options: VaultBackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> BackupResult:
        """Save one directory or file as a new snapshot."""
        expect("the path", path, str | bytes | os.PathLike)
        if not (raw := os.fsencode(path)) or b"\0" in raw:
            raise InputError("that is not a path", "name a file or directory")
        chosen = options_or_default(options, VaultBackupOptions)
        return self._run(partial(backup, path=raw, options=chosen), progress)

    def snapshots(self, *, filter: SnapshotFilter | None = None) -> list[Snapshot]:
        """Oldest first. The `document` of each is its manifest, which holds the root's key."""
        chosen = options_or_default(filter, SnapshotFilter)
        records = self._run(lambda vault: vault.choose(chosen, must=False))
        return [record.snapshot for record in records]

    def ls(
        self, snapshot: Snapshot | str = "latest", *, filter: SnapshotFilter | None = None
    ) -> Generator[tuple[bytes, Node, str], None, None]:
        """(Path, node, object ID) of all in a snapshot. The ID may hold the object's key."""
        job = Job(self._progress)
        with job.running_here():
            chosen = options_or_default(filter, SnapshotFilter)
            yield from browse.ls(VaultSession(self._access, job), snapshot_name(snapshot), chosen)

    def show(self, object_id: str, output: IO[bytes]) -> None:
        """Write an object's content to a binary stream. A snapshot's handle stands for its root."""
        expect("the object ID", object_id, str)
        self._run(lambda vault: browse.show(vault, object_id, output))

    def restore(
        self,
        snapshot: Snapshot | str,
        target: AnyPath,
        options: RestoreOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
    ) -> RestoreResult:
        """The target gets what the directory held, or the one file."""
        expect("the target", target, str | bytes | os.PathLike)
        name, chosen = snapshot_name(snapshot), options_or_default(options, RestoreOptions)
        return self._run(
            partial(restore, name=name, path=os.fsencode(target), options=chosen), progress
        )

    def check(
        self, *, quick: bool = False, progress: ProgressCallback | None = None
    ) -> VaultCheckResult:
        """Read and verify all that the snapshots need. `quick` only looks for files' blocks."""
        return self._run(partial(check, quick=quick), progress)

    def close(self) -> None:
        self._access.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cloudrestic.Vault {self.url}>"

    def _run(
        self, operation: Callable[[VaultSession], T], progress: ProgressCallback | None = None
    ) -> T:
        job = Job(progress or self._progress)
        return job.run(lambda: operation(VaultSession(self._access, job)))


def open_vault(
    url: Location,
    *,
    password: str | bytes | None = None,
    key: bytes | None = None,
    store: Location | None = None,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
) -> Vault:
    """Open a vault with its password, or its raw key. `store` overrides where its repository is.

    `options` are for the stores of both.
    """
    secret, job = _secret(password, key), Job(progress)
    with reach(url, options, settings) as site:
        elsewhere = None if store is None else url_of(store)
        return Vault(job.run(lambda: opening.open_vault(site, secret, elsewhere, job)), progress)


def init_vault(
    url: Location,
    *,
    password: str | bytes | None = None,
    key: bytes | None = None,
    format: str | None = None,
    store: Location | None = None,
    join: Vault | None = None,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
) -> Vault:
    """Create a vault, and its repository: at `store`, or else beside it.

    With `join`, the new vault shares that vault's repository, and `store` is another way to it.
    """
    expect("format", format, str | None)
    secret, job, name = _secret(password, key), Job(progress), (format or DEFAULT_FORMAT).upper()
    expect("join", join, Vault | None)
    elsewhere = None if store is None else url_of(store)
    if len(secret.value) < _SHORTEST_PASSWORD:
        raise InputError(
            "the password is too short", f"Kopia's format asks for {_SHORTEST_PASSWORD} bytes"
        )
    if name not in FORMATS:
        raise InputError(
            f"there is no object format {format!r}", f"use one of {', '.join(FORMATS)}"
        )
    if join and format and name != join.format:
        raise InputError(
            f"the repository to join has the format {join.format}", "leave out --format"
        )

    def create(site: Site) -> opening.OpenedVault:
        if join is None:
            place = opening.new_repository(elsewhere, site, job) if elsewhere else None
            return opening.create_vault(site, secret, place, RepositoryFormat.new(name), job)
        theirs, shared = join._access.repository, join._access.repository_format
        place = opening.located(
            elsewhere or theirs.site.url,
            site.options if store else theirs.site.options,
            site,
            job,
            None if store else theirs.arrangement,
        )
        identity.expect_own(place.open(job), shared, VaultSession(join._access, job).roots())
        if not FORMATS[join.format].has_object_keys:
            job.warn(f"with {join.format}, each user can read all that the others store")
        return opening.create_vault(site, secret, place, shared, job)

    with reach(url, options, settings) as site:
        vault = Vault(job.run(partial(create, site)), progress)
    job.info(f"created a vault at {vault.url}, with its repository at {vault.store_url}")
    job.info("keep the vault and its password safe: without both, nothing can be restored")
    return vault


def is_vault(
    url: Location, *, options: Mapping[str, str] | None = None, settings: Settings | None = None
) -> bool:
    """Whether there is a vault at `url`. Raises `InputError` for a repository of today's Kopia."""
    with reach(url, options, settings) as site, site.store:
        job = Job()
        return job.run(lambda: opening.find_vault(site, job)) is not None


def _secret(password: str | bytes | None, key: bytes | None) -> opening.Secret:
    if key is None:
        return opening.Secret(passwords.secret(password), is_key=False)
    if password is not None or not isinstance(key, bytes) or len(key) < _SHORTEST_KEY:
        raise InputError(
            "the key is not valid", f"give {_SHORTEST_KEY} bytes or more, and no password"
        )
    return opening.Secret(key, is_key=True)
