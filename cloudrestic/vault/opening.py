"""Finds, creates and opens a vault and its repository."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from cloudrestic.errors import (
    DamageError,
    InputError,
    RepositoryExistsError,
    RepositoryNotFoundError,
    WrongPasswordError,
)
from cloudrestic.format.strings import shown
from cloudrestic.repository.site import Site, find_site
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.runtime.job import Job
from cloudrestic.vault import identity, limits
from cloudrestic.vault.block_store import (
    SHARDS,
    Arrangement,
    BlockStore,
    detect_shards,
    usual_shards,
)
from cloudrestic.vault.config import RepositoryFormat, StoreConfig, VaultConfig, decode_config
from cloudrestic.vault.keys import ItemCodec, VaultFormat, decode_format
from cloudrestic_backends import Store
from cloudrestic_backends.local.store import LocalStore

COLOCATED = "VLT"

_ARRANGEMENTS = [Arrangement(s, prefix) for s in (SHARDS, None) for prefix in ("", COLOCATED)]
_ANOTHER_COPY = "restore it from another copy of the vault"


class Secret(NamedTuple):
    """The password or the raw key that opens a vault."""

    value: bytes
    is_key: bool
    """Whether `value` is the vault's key itself rather than a password."""

    def __repr__(self) -> str:
        return "<secret>"


@dataclass(frozen=True)
class BlockLocation:
    """A store, and the layout of the blocks or items in it."""

    site: Site
    arrangement: Arrangement

    def open(self, job: Job, *, reached: bool = True) -> BlockStore:
        return BlockStore(_reliable(self.site, job, reached=reached), self.arrangement)


@dataclass(frozen=True)
class OpenedVault:
    """The locations, formats and keys of an open vault and its repository."""

    vault: BlockLocation
    repository: BlockLocation
    format: VaultFormat
    items: ItemCodec = field(repr=False)
    repository_format: RepositoryFormat

    def close(self) -> None:
        self.vault.site.store.close()
        self.repository.site.store.close()


def find_vault(site: Site, job: Job) -> tuple[BlockLocation, bytes] | None:
    """Return the vault's location and its `format` item, or None if there is no vault.

    Raises `InputError` for a repository in Kopia's current format.
    """
    if not site.store.takes_any_key:
        return None
    store = _reliable(site, job, reached=False)
    for arrangement in sorted(_ARRANGEMENTS, key=lambda each: each.shards != usual_shards(store)):
        if (document := BlockStore(store, arrangement).get("format", limits.ITEM)) is not None:
            return BlockLocation(site, arrangement), document
    _refuse_modern_kopia(store)
    return None


def open_vault(site: Site, secret: Secret, store: str | None, job: Job) -> OpenedVault:
    """Open a vault and its repository. `store` overrides the repository's recorded location."""
    if (found := find_vault(site, job)) is None:
        raise RepositoryNotFoundError(
            f"there is no vault at {site.store.url}", _hint_for_no_vault(_reliable(site, job))
        )
    vault, document = found
    item_store = vault.open(job)
    try:
        format = decode_format(document)
    except DamageError as error:
        raise DamageError(
            f"{item_store.url('format')} is damaged: {error}", _ANOTHER_COPY
        ) from None
    if format.encryption == "NONE":
        job.warn("this vault is not encrypted: any password opens it")
    items = ItemCodec(format, secret.value if secret.is_key else format.key_from(secret.value))
    config = _load_config(item_store, items, secret)
    repository = _repository_of(vault, config.connection, store, job)
    return OpenedVault(vault, repository, format, items, config.format)


def create_vault(
    site: Site, secret: Secret, repository: BlockLocation | None, format: RepositoryFormat, job: Job
) -> OpenedVault:
    """Create a vault. If `repository` is None, the repository shares the vault's store."""
    for each in [site, *([repository.site] if repository else [])]:
        if not each.store.takes_any_key:
            raise InputError(
                f"{each.store.url} can hold only a restic repository", "choose another store"
            )
    shards = usual_shards(site.store)
    vault = BlockLocation(site, Arrangement(shards, "" if repository else COLOCATED))
    _expect_empty(site, job)
    connection = None
    if repository:
        connection = StoreConfig.to(repository.site.store, *repository.arrangement)
        if any(name.endswith(".endpoint") for name in repository.site.options):
            job.warn("the vault does not record store options, so give the endpoint every time")
    own = VaultFormat.new()
    items = ItemCodec(own, secret.value if secret.is_key else own.key_from(secret.value))
    item_store = vault.open(job)
    repository = _shareable(repository or BlockLocation(site, Arrangement(shards)))
    identity.put_marker(repository.open(job), format)
    # The order and `if_absent` make one of two concurrent calls fail before it can do harm.
    item_store.put(
        "repo", items.seal(msgspec.json.encode(VaultConfig(connection, format))), if_absent=True
    )
    item_store.put("format", msgspec.json.encode(own), if_absent=True)
    return OpenedVault(vault, repository, own, items, format)


def new_repository(url: str, vault: Site, job: Job) -> BlockLocation | None:
    """Prepare an empty location for a new repository. Return None if it is the vault's own."""
    with ExitStack() as undo:
        site = find_site(url, vault.options, vault.settings)
        undo.callback(site.store.close)
        if _is_same(site.store, vault.store):
            return None
        if site.store.takes_any_key:
            _expect_empty(site, job, "to share a repository, set `join` to a vault that uses it")
        undo.pop_all()
    return BlockLocation(site, Arrangement(usual_shards(site.store)))


def located(
    url: str, options: Mapping[str, str], vault: Site, job: Job, usual: Arrangement | None = None
) -> BlockLocation:
    """Return the location of an existing repository, with its detected layout."""
    site = find_site(url, options, vault.settings)
    store = _reliable(site, job, reached=False)
    if store.directory and not os.path.isdir(store.directory):
        raise RepositoryNotFoundError(
            f"the vault's repository is not at {shown(store.url)}",
            "give its location as `store`, or run `cloudrestic copy --from-store URL` when copying",
        )
    _refuse_modern_kopia(store)
    shards = detect_shards(store, usual.shards if usual else usual_shards(store))
    return BlockLocation(site, Arrangement(shards, usual.prefix if usual else ""))


def _hint_for_no_vault(store: Store) -> str:
    if BlockStore(store, Arrangement(None)).size("config") is not None:
        return "that is a restic repository: open it as a repository, not as a vault"
    if store.takes_any_key and any(BlockStore(store, each).size("repo") for each in _ARRANGEMENTS):
        return f"its item 'format' is missing: {_ANOTHER_COPY}"
    return "check the location, or create one with `cloudrestic vault init`"


def _repository_of(
    vault: BlockLocation, connection: StoreConfig | None, store: str | None, job: Job
) -> BlockLocation:
    if store:
        return _shareable(located(store, vault.site.options, vault.site, job))
    if connection is None:
        return _shareable(BlockLocation(vault.site, Arrangement(vault.arrangement.shards)))
    if connection.url is None:
        raise InputError(
            f"the vault's repository is in a store of the kind {shown(connection.type[:40])}",
            "give its location as `store`",
        )
    shards = None if connection.type == "gcs" else tuple(connection.config.dir_shards or SHARDS)
    usual = (
        Arrangement(shards, connection.name_prefix) if connection.type != "cloudrestic" else None
    )
    place = located(connection.url, vault.site.options, vault.site, job, usual)
    return _shareable(place)


def _shareable(place: BlockLocation) -> BlockLocation:
    """Make new files of a local repository readable by the group if its folder is."""
    if isinstance(store := place.site.store, LocalStore):
        store.share_like = ""
    return place


def _load_config(item_store: BlockStore, items: ItemCodec, secret: Secret) -> VaultConfig:
    if (sealed := item_store.get("repo", limits.ITEM)) is None:
        raise DamageError(f"{item_store.url('repo')} is missing", _ANOTHER_COPY)
    try:
        document = items.open(sealed)
    except DamageError:
        what = "key" if secret.is_key else "password"
        raise WrongPasswordError(
            f"wrong {what}: it does not open the vault at {item_store.store.url}",
            f"check the {what}; if it is right, the vault's item 'repo' is damaged",
        ) from None
    try:
        return decode_config(document)
    except DamageError as error:
        raise DamageError(
            f"{item_store.url('repo')} cannot be used: {error}", _ANOTHER_COPY
        ) from None


def _expect_empty(site: Site, job: Job, hint: str = "choose an empty location") -> None:
    store = _reliable(site, job, reached=False)
    try:
        with store_errors():
            found = next(
                (info for info in store.list() if not info.key.startswith("lost+found/")), None
            )
    except RepositoryNotFoundError:
        found = None
    if found:
        _refuse_modern_kopia(store)
        raise RepositoryExistsError(f"{store.url} is not empty: it has {shown(found.key)}", hint)
    with store_errors():
        store.create([])


def _refuse_modern_kopia(store: Store) -> None:
    if any(
        BlockStore(store, Arrangement(s)).size("kopia.repository") is not None
        for s in (SHARDS, None)
    ):
        raise InputError(
            f"{store.url} is a repository in Kopia's current format, which is not supported",
            "only Kopia's vaults of 2016 and 2017 can be read; restore this one with kopia",
        )


def _is_same(first: Store, second: Store) -> bool:
    if first.directory and second.directory:
        return os.path.realpath(first.directory) == os.path.realpath(second.directory)
    return (first.place or first.url) == (second.place or second.url)


def _reliable(site: Site, job: Job, *, reached: bool = True) -> Store:
    return reliable(site.store, job, site.settings.transport, reached=reached)
