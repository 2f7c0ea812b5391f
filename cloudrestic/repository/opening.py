"""Getting at a repository: finding it, creating it, and opening it with a password."""

import os
import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from cloudrestic.errors import (
    DamageError,
    InputError,
    RepositoryExistsError,
    RepositoryNotFoundError,
    StorageError,
)
from cloudrestic.format import key_file
from cloudrestic.format.config import Config, encode_config
from cloudrestic.format.crypto import Key
from cloudrestic.format.times import nanoseconds
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.keys import MAX_KEYS_TRIED, open_key, unlock_config
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.storage.cache import Cache, cache_base
from cloudrestic.repository.storage.consistency import SeenLag
from cloudrestic.repository.storage.files import Storage, reliable, store_errors
from cloudrestic.repository.storage.layout import FileType, Layout, Layouts, detect_layouts
from cloudrestic.runtime import identity
from cloudrestic.runtime.job import Job
from cloudrestic_backends import Store, open_store
from cloudrestic_backends.registry import split_url
from cloudrestic_backends.wrappers.point_in_time import as_of, shows_history

_VAULT_FORMAT_KEYS = ("format", "format.f", "VLTformat", "VLTformat.f")


@dataclass(frozen=True)
class Site:
    """A store where a repository may be."""

    store: Store
    scheme: str
    forced_layout: Layout | None
    settings: Settings
    url: str = field(default="", repr=False)
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """As the store was opened. Both may hold secrets."""


@dataclass
class MemoryCache:
    """For a process that lives on but has no cache. What it holds is named by its content."""

    snapshots: dict[str, bytes] = field(default_factory=dict)
    indexes: list[BlobIndex] = field(default_factory=list)
    """One, unless it is lent out."""


@dataclass(frozen=True)
class OpenedRepository:
    """What stays the same from one operation on an open repository to the next."""

    site: Site
    layouts: Layouts
    key: Key
    key_id: str
    """The key file that the password opened."""
    config: Config
    cache: Cache | None
    seen_lag: SeenLag = field(default_factory=SeenLag)
    memory: MemoryCache | None = None


def find_site(url: str, options: Mapping[str, str], settings: Settings) -> Site:
    """Sends no request. The layout is our option, though it goes by the store's name."""
    options = dict(options)
    scheme = split_url(url)[0]
    name = f"{scheme}.layout"
    layout = options.pop(name, "")
    if layout not in ("", *Layout):
        raise InputError(f"option {name} cannot be {layout!r}", "give default or s3legacy")
    with store_errors():
        store = open_store(url, options, settings.transport)
        if settings.as_of:
            store = as_of(store, nanoseconds(settings.as_of))
            settings = replace(settings, no_lock=True, cache=False)
    return Site(store, scheme, Layout(layout) if layout else None, settings, url, options)


def repository_exists(site: Site, job: Job) -> bool:
    try:
        return _first_contact(site, job).load_config() is not None
    except RepositoryNotFoundError:
        return False


def survey_site(site: Site, job: Job) -> tuple[Storage, bytes | None]:
    """The storage in its layout, and the sealed config if there is one."""
    storage = _first_contact(site, job)
    sealed_config = storage.load_config()
    return _with_layout(storage, site), sealed_config


def find_layouts(store: Store, site: Site) -> Layouts:
    with store_errors():
        return (site.forced_layout,) if site.forced_layout else detect_layouts(store)


def open_repository(site: Site, password: bytes, key_hint: str, job: Job) -> OpenedRepository:
    storage, sealed_config = survey_site(site, job)
    if sealed_config is None:
        raise RepositoryNotFoundError(
            f"there is no repository at {site.store.url}: it has no config file",
            "check the time of --as-of, and that the bucket keeps versions"
            if site.settings.as_of
            else _hint_for_missing_config(storage),
        )
    if site.settings.as_of and not _has_history(storage):
        job.warn("the bucket seems to keep no versions: what was deleted since then is missing")
    key_id, key, config = unlock_config(storage, sealed_config, password, key_hint, job)
    return OpenedRepository(
        site, storage.layouts, key, key_id, config, _open_cache(site.settings, config, job)
    )


def create_repository(site: Site, password: bytes, config: Config, job: Job) -> OpenedRepository:
    storage = _first_contact(site, job)
    if repository_exists(site, job):
        raise storage.exists_already()
    try:
        _refuse_remains(_with_layout(storage, site), site)
    except RepositoryNotFoundError:
        job.detail("creating the bucket")
    storage.create()
    key, key_id = _write_first_key(storage, password, job)
    try:
        storage.create_config(key.seal(encode_config(config)))
    except RepositoryExistsError:
        storage.remove(FileType.KEY, [key_id])
        raise
    job.sleep(site.settings.consistency_window or 0)  # For the next command to find it.
    return OpenedRepository(
        site, storage.layouts, key, key_id, config, _open_cache(site.settings, config, job)
    )


def prepare_retention(site: Site, job: Job) -> None:
    _first_contact(site, job).ask(lambda lifecycle: lifecycle.prepare_retention())


def _first_contact(site: Site, job: Job) -> Storage:
    store = reliable(site.store, job, site.settings.transport, reached=False)
    return Storage(store, (site.forced_layout or Layout.DEFAULT,))


def _with_layout(storage: Storage, site: Site) -> Storage:
    return Storage(storage.store, find_layouts(storage.store, site))


def _has_history(storage: Storage) -> bool:
    """With versions, every lock leaves a trace."""
    folders = storage.layout.folder(FileType.LOCK) + "/", ""
    return any(storage.ask(partial(shows_history, prefix=folder)) for folder in folders)


def _holds_backups(storage: Storage) -> bool:
    types = (FileType.SNAPSHOT, FileType.INDEX, FileType.PACK)
    return any(next(storage.scan(type), None) for type in types)


def _is_vault(storage: Storage) -> bool:
    keys = _VAULT_FORMAT_KEYS if storage.store.takes_any_key else ()
    with suppress(StorageError):
        return any(b'"keyAlgo"' in (storage.load_named(key, 4096) or b"") for key in keys)
    return False


def _hint_for_missing_config(storage: Storage) -> str:
    if _is_vault(storage):
        return "that is a Kopia vault: put `vault` before the command"
    if _holds_backups(storage):
        return "backups are stored there: put `config` back from another copy of the repository"
    try:
        if storage.load_config("restic/") is not None:  # Where early restic put it unasked.
            return f"there is one at {storage.store.url}/restic"
    except StorageError:
        pass
    return "check the location, or create it with `cloudrestic init` or `backup --init`"


def _refuse_remains(storage: Storage, site: Site) -> None:
    """A new key and config over old data would hide that the old data needs its own."""
    if _is_vault(storage):
        raise InputError(f"{site.store.url} holds a Kopia vault", "choose another location")
    if _holds_backups(storage) or storage.layout is not (site.forced_layout or Layout.DEFAULT):
        if storage.load_config() is not None:
            raise storage.exists_already()
        raise DamageError(
            f"{site.store.url} holds files of a repository, but no config",
            "put `config` back from another copy of the repository, or choose another location",
        )


def _write_first_key(storage: Storage, password: bytes, job: Job) -> tuple[Key, str]:
    """Agree on one master key with any other `init`, be it interrupted or still running.

    Not every store can create `config` only if absent. With two master keys, the later config
    would lock the earlier client's backups away.
    """
    cost = key_file.calibrate()
    for _ in range(5):
        earlier = storage.list(FileType.KEY).keys()
        key = _common_key(storage, sorted(earlier), password)
        if key is not None:
            document = key_file.encode_key_file(
                key,
                password,
                cost,
                now_ns=job.clock.now_ns(),
                username=identity.username(),
                hostname=identity.hostname(),
            )
            job.check()
            id = storage.save(FileType.KEY, document)
            if storage.list(FileType.KEY).keys() <= {id, *earlier}:
                return key, id
            storage.remove(FileType.KEY, [id])
        job.sleep(random.random())
        if storage.load_config() is not None:
            raise storage.exists_already()
    raise DamageError(
        f"{storage.store.url} has no config, but keys that do not go with this password",
        "if an earlier `init` was interrupted, use its password or delete the keys folder",
    )


def _common_key(storage: Storage, ids: list[str], password: bytes) -> Key | None:
    if not ids:
        return Key.from_bytes(os.urandom(64))
    try:
        keys = [open_key(storage, id, password) for id in ids[:MAX_KEYS_TRIED]]
    except DamageError:
        return None
    return keys[0] if len({key and key.encrypt for key in keys}) == 1 else None


def _open_cache(settings: Settings, config: Config, job: Job) -> Cache | None:
    if not settings.cache:
        return None
    try:
        return Cache(cache_base(settings.cache_dir), config.id)
    except OSError as error:
        job.warn(f"working without a cache: {error}")
        return None
