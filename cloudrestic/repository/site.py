"""Connects to the store at a repository's location, and finds out what is stored there."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from cloudrestic.errors import (
    InputError,
    RepositoryNotFoundError,
    StorageError,
)
from cloudrestic.format.times import nanoseconds
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType, Layout, Layouts, detect_layouts
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.runtime.job import Job
from cloudrestic_backends import Store, open_store
from cloudrestic_backends.registry import split_url
from cloudrestic_backends.wrappers.point_in_time import as_of

_VAULT_FORMAT_KEYS = ("format", "format.f", "VLTformat", "VLTformat.f")


@dataclass(frozen=True)
class Site:
    """An open store at a location that may or may not hold a repository."""

    store: Store
    scheme: str
    forced_layout: Layout | None
    """The layout that the user chose with a store option, if any."""
    settings: Settings
    url: str = field(default="", repr=False)
    options: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The URL and the options with which the store was opened. Both may hold secrets."""
    credentials: object = field(default=None, repr=False)


def find_site(
    url: str, options: Mapping[str, str], settings: Settings, credentials: object = None
) -> Site:
    """Open the store at a URL, without sending a request.

    The option SCHEME.layout is handled here, although its name looks like one of the store's.
    """
    options = dict(options)
    scheme = split_url(url)[0]
    name = f"{scheme}.layout"
    layout = options.pop(name, "")
    if layout not in ("", *Layout):
        raise InputError(f"option {name} cannot be {layout!r}", "use default or s3legacy")
    with store_errors():
        store = open_store(url, options, settings.transport, credentials=credentials)
        if settings.as_of:
            store = as_of(store, nanoseconds(settings.as_of))
            settings = replace(settings, no_lock=True, cache=False)
    return Site(
        store, scheme, Layout(layout) if layout else None, settings, url, options, credentials
    )


def repository_exists(site: Site, job: Job) -> bool:
    try:
        return first_contact(site, job).load_config() is not None
    except RepositoryNotFoundError:
        return False


def survey_site(site: Site, job: Job) -> tuple[Storage, bytes | None]:
    """Return the storage with its detected layout, and the encrypted config if there is one."""
    storage = first_contact(site, job)
    sealed_config = storage.load_config()
    return with_layout(storage, site), sealed_config


def find_layouts(store: Store, site: Site) -> Layouts:
    with store_errors():
        return (site.forced_layout,) if site.forced_layout else detect_layouts(store)


def first_contact(site: Site, job: Job) -> Storage:
    """Return a storage for the first requests: it assumes a layout, and retries only briefly."""
    store = reliable(site.store, job, site.settings.transport, reached=False)
    return Storage(store, (site.forced_layout or Layout.DEFAULT,))


def with_layout(storage: Storage, site: Site) -> Storage:
    return Storage(storage.store, find_layouts(storage.store, site))


def holds_backups(storage: Storage) -> bool:
    """Return whether the storage has any snapshot, index file or pack."""
    types = (FileType.SNAPSHOT, FileType.INDEX, FileType.PACK)
    return any(next(storage.scan(type), None) for type in types)


def is_vault(storage: Storage) -> bool:
    """Return whether the location holds a Kopia vault."""
    keys = _VAULT_FORMAT_KEYS if storage.store.takes_any_key else ()
    with suppress(StorageError):
        return any(b'"keyAlgo"' in (storage.load_named(key, 4096) or b"") for key in keys)
    return False
