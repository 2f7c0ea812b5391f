"""Opens an existing repository with a password."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from cloudrestic.errors import (
    RepositoryNotFoundError,
    StorageError,
)
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import Key
from cloudrestic.repository.keys import unlock_config
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site, holds_backups, is_vault, survey_site
from cloudrestic.repository.storage.cache import Cache, cache_base
from cloudrestic.repository.storage.consistency import SeenLag
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType, Layouts
from cloudrestic.runtime.job import Job
from cloudrestic_backends.wrappers.point_in_time import shows_history

if TYPE_CHECKING:
    from cloudrestic.format.snapshot import Snapshot
    from cloudrestic.repository.bundles.cache import BundleMemory
    from cloudrestic.repository.index.blob_index import BlobIndex


@dataclass
class MemoryCache:
    """Keeps snapshots and the index in memory, for a long-lived process without a disk cache.

    The files are named by their content, so a copy is never out of date.
    """

    snapshots: dict[tuple[str, int], Snapshot] = field(default_factory=dict)
    """The small snapshots, by the ID and the size of their files."""
    indexes: list[BlobIndex] = field(default_factory=list)
    """The blob index. The list is empty while an operation has borrowed it."""
    bundles: dict[FileType, BundleMemory] = field(default_factory=dict)


@dataclass(frozen=True)
class OpenedRepository:
    """The state of an open repository that stays the same from one operation to the next."""

    site: Site
    layouts: Layouts
    key: Key
    key_id: str
    """The ID of the key file that the password opened."""
    config: Config
    cache: Cache | None
    seen_lag: SeenLag = field(default_factory=SeenLag)
    memory: MemoryCache | None = None


def open_repository(site: Site, password: bytes, key_hint: str, job: Job) -> OpenedRepository:
    """Unlock the repository at a site. Keys whose ID starts with `key_hint` are tried first."""
    storage, sealed_config = survey_site(site, job)
    if sealed_config is None:
        raise RepositoryNotFoundError(
            f"there is no repository at {site.store.url}: it has no config file",
            "check the time in `as_of`, and that the bucket keeps versions"
            if site.settings.as_of
            else _hint_for_missing_config(storage),
        )
    if site.settings.as_of and not _has_history(storage):
        job.warn("the bucket seems to keep no versions: what was deleted since then is missing")
    key_id, key, config = unlock_config(storage, sealed_config, password, key_hint, job)
    return OpenedRepository(
        site, storage.layouts, key, key_id, config, open_cache(site.settings, config, job)
    )


def _has_history(storage: Storage) -> bool:
    """Return whether the bucket keeps versions. If it does, every past lock has left one."""
    folders = storage.layout.folder(FileType.LOCK) + "/", ""
    return any(storage.ask(partial(shows_history, prefix=folder)) for folder in folders)


def _hint_for_missing_config(storage: Storage) -> str:
    if is_vault(storage):
        return "this is a Kopia vault: use the `cloudrestic vault` commands"
    if holds_backups(storage):
        return (
            "backups are stored there: restore the config file from another copy of the repository"
        )
    try:
        if storage.load_config("restic/") is not None:  # Early restic added this prefix by default.
            return f"there is one at {storage.store.url}/restic"
    except StorageError:
        pass
    return "check the location, or create it with `cloudrestic init` or `cloudrestic backup --init`"


def open_cache(settings: Settings, config: Config, job: Job) -> Cache | None:
    """Return the local cache, or None if it is turned off or cannot be used."""
    if not settings.cache:
        return None
    try:
        return Cache(cache_base(settings.cache_dir), config.id)
    except OSError as error:
        job.warn(f"working without a cache: {error}")
        return None
