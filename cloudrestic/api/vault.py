"""The public functions and the `Vault` class, for vaults in the format of early Kopia."""

import threading
from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import IO, Self, TypeVar

from cloudrestic.api import passwords
from cloudrestic.api.sites import Url, connect, url_of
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
from cloudrestic.runtime.arguments import as_path, expect, expect_switches, options_or_default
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

    `progress`, `cancel` and the errors work as they do for a `Repository`.
    """

    def __init__(
        self,
        opened: opening.OpenedVault,
        progress: ProgressCallback | None,
        cancel: threading.Event | None = None,
    ) -> None:
        """Do not call this. Use `cloudrestic.open_vault` or `cloudrestic.init_vault`."""
        self._opened = opened
        self._progress = progress
        self._cancel = cancel

    @property
    def url(self) -> str:
        """The URL of the vault."""
        return self._opened.vault.site.store.url

    @property
    def store_url(self) -> str:
        """The URL of the repository that holds the vault's data."""
        return self._opened.repository.site.store.url

    @property
    def format(self) -> str:
        """The name of the object format, which says how blocks are named and encrypted."""
        return self._opened.repository_format.object_format

    def backup(
        self,
        path: AnyPath,
        options: VaultBackupOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> BackupResult:
        """Save one directory or file as a new snapshot."""
        if not (raw := as_path("`path`", path)) or b"\0" in raw:
            raise InputError("the path is empty or contains a NUL byte", "name a file or directory")
        chosen = options_or_default(options, VaultBackupOptions)
        return self._run(partial(backup, path=raw, options=chosen), progress, cancel)

    def snapshots(self, *, filter: SnapshotFilter | None = None) -> list[Snapshot]:
        """Return the snapshots that pass the filter, oldest first.

        The `document` of each is its manifest, which holds the key of the root directory.
        """
        chosen = options_or_default(filter, SnapshotFilter)
        records = self._run(lambda vault: vault.choose(chosen, must=False))
        return [record.snapshot for record in records]

    def ls(
        self, snapshot: Snapshot | str = "latest", *, filter: SnapshotFilter | None = None
    ) -> Generator[tuple[bytes, Node, str], None, None]:
        """Yield the path, node and object ID of everything in a snapshot.

        Treat the IDs as secrets: they may contain the keys of the objects.
        """
        job = Job(self._progress, cancel=[self._cancel])
        with job.running_here():
            chosen = options_or_default(filter, SnapshotFilter)
            yield from browse.ls(VaultSession(self._opened, job), snapshot_name(snapshot), chosen)

    def show(self, object_id: str, output: IO[bytes]) -> None:
        """Write an object's content to a binary stream. A snapshot's handle stands for its root."""
        expect("`object_id`", object_id, str)
        self._run(lambda vault: browse.show(vault, object_id, output))

    def restore(
        self,
        snapshot: Snapshot | str,
        target: AnyPath,
        options: RestoreOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> RestoreResult:
        """Restore the contents of a snapshot's directory, or its one file, into `target`."""
        path = as_path("`target`", target)
        name, chosen = snapshot_name(snapshot), options_or_default(options, RestoreOptions)
        return self._run(partial(restore, name=name, path=path, options=chosen), progress, cancel)

    def check(
        self,
        *,
        quick: bool = False,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> VaultCheckResult:
        """Read and verify everything that the snapshots need.

        With `quick`, only check that the blocks of files exist. Raises `VaultCheckFailedError`.
        """
        expect_switches(quick=quick)
        return self._run(partial(check, quick=quick), progress, cancel)

    def close(self) -> None:
        """Close the connections to the stores."""
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cloudrestic.Vault {self.url}>"

    def _run(
        self,
        operation: Callable[[VaultSession], T],
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> T:
        job = Job(progress or self._progress, cancel=[cancel, self._cancel])
        return job.run(lambda: operation(VaultSession(self._opened, job)))


def open_vault(
    url: Url,
    *,
    password: str | bytes | None = None,
    key: bytes | None = None,
    store: Url | None = None,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> Vault:
    """Open a vault with its password or its raw key.

    `store` is the URL of its repository, if that is not where the vault says. `options` are the
    store options of both the vault and its repository.
    """
    secret, job = _secret(password, key), Job(progress, cancel=[cancel])
    with connect(url, options, settings) as site:
        elsewhere = None if store is None else url_of(store)
        return Vault(
            job.run(lambda: opening.open_vault(site, secret, elsewhere, job)), progress, cancel
        )


def init_vault(
    url: Url,
    *,
    password: str | bytes | None = None,
    key: bytes | None = None,
    format: str | None = None,
    store: Url | None = None,
    join: Vault | None = None,
    options: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    progress: ProgressCallback | None = None,
    cancel: threading.Event | None = None,
) -> Vault:
    """Create a vault and its repository, which is at `store` or else beside the vault.

    With `join`, the new vault shares that vault's repository, and `store` is another URL for it.
    """
    expect("`format`", format, str | None)
    secret, job, name = (
        _secret(password, key),
        Job(progress, cancel=[cancel]),
        (format or DEFAULT_FORMAT).upper(),
    )
    expect("`join`", join, Vault | None)
    elsewhere = None if store is None else url_of(store)
    if len(secret.value) < _SHORTEST_PASSWORD:
        raise InputError(
            "the password is too short", f"Kopia's format needs at least {_SHORTEST_PASSWORD} bytes"
        )
    if name not in FORMATS:
        raise InputError(
            f"there is no object format {format!r}", f"use one of {', '.join(FORMATS)}"
        )
    if join and format and name != join.format:
        raise InputError(
            f"the repository to join has the format {join.format}", "leave out `format`"
        )

    def create(site: Site) -> opening.OpenedVault:
        if join is None:
            place = opening.new_repository(elsewhere, site, job) if elsewhere else None
            return opening.create_vault(site, secret, place, RepositoryFormat.new(name), job)
        theirs, shared = join._opened.repository, join._opened.repository_format
        place = opening.located(
            elsewhere or theirs.site.url,
            site.options if store else theirs.site.options,
            site,
            job,
            None if store else theirs.arrangement,
        )
        identity.expect_own(place.open(job), shared, VaultSession(join._opened, job).roots())
        if not FORMATS[join.format].has_object_keys:
            job.warn(f"with {join.format}, each user can read everything that the others store")
        return opening.create_vault(site, secret, place, shared, job)

    with connect(url, options, settings) as site:
        vault = Vault(job.run(partial(create, site)), progress, cancel)
    job.info(f"created a vault at {vault.url}, with its repository at {vault.store_url}")
    job.info("keep the vault and its password safe: without both, nothing can be restored")
    return vault


def is_vault(
    url: Url, *, options: Mapping[str, str] | None = None, settings: Settings | None = None
) -> bool:
    """Return whether there is a vault at `url`. A current Kopia repository raises `InputError`."""
    with connect(url, options, settings) as site, site.store:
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
