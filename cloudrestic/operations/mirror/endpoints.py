"""Opens, checks and locks the source and the destination of a mirror."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace

from cloudrestic.errors import (
    DamageError,
    InputError,
    LockedError,
    RepositoryNotFoundError,
    StorageError,
)
from cloudrestic.format.codec import Codec
from cloudrestic.format.config import decode_config
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.opening import OpenedRepository, open_repository
from cloudrestic.repository.session import Session
from cloudrestic.repository.site import Site, survey_site
from cloudrestic.repository.storage.consistency import ConsistencyWindow, SeenLag
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import CONFIG_KEY, SETTINGS_KEY, FileType, Layout
from cloudrestic.repository.storage.retention import RetentionPolicy
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.repository.stored_settings import load_settings, save_settings
from cloudrestic.runtime.job import Job

_OTHER_PLACE = "choose an empty location; to merge two repositories, use `cloudrestic copy`"


@dataclass
class Endpoint:
    """The source or the destination of a mirror."""

    site: Site
    storage: Storage
    window: ConsistencyWindow
    config: bytes | None
    """The encrypted content of the config file, or None if there is none."""
    job: Job
    repo: Session | None = None
    """The session, which exists only with a password and while the repository is locked."""
    exists: bool = True
    """False if not even the bucket exists."""
    data_packs: set[str] = field(default_factory=set)
    """The packs that are known to hold no trees. Only the password can reveal them."""

    @property
    def url(self) -> str:
        return self.site.store.url

    @property
    def archives(self) -> bool:
        """Whether new data packs go to an archive class here, and so may be unreadable."""
        lifecycle = self.storage.store.lifecycle
        return lifecycle is not None and lifecycle.bulk_class in lifecycle.archive_classes

    def list(self, type: FileType) -> dict[str, int]:
        return self.storage.list(type) if self.exists else {}

    def handle(self) -> Handle:
        return Handle.of(self.site, self.storage, self.job)

    def open_as(self, opened: OpenedRepository) -> Session:
        self.repo = Session(opened, self.job)
        self.repo.storage.policy = self.storage.policy
        self.storage, self.window = self.repo.storage.without_cache(), self.repo.window
        return self.repo

    def require_lock(self) -> None:
        if self.repo:
            self.repo.guard.confirm()

    def remove(self, type: FileType, ids: Sequence[str]) -> None:
        if self.repo:
            self.repo.remove_many(type, ids)
        elif ids:
            self.storage.remove(type, ids)


def expect_apart(origin: Site, target: Site) -> None:
    """Raise if the names show that both are one location, which would pass for a second copy."""
    first, second = (
        os.path.realpath(site.store.directory) if site.store.directory else site.store.url
        for site in (origin, target)
    )
    folders = {layout.folder(type) for layout in Layout for type in FileType}
    for outer, inner in ((first, second), (second, first)):
        if inner == outer or f"{inner}/".startswith(tuple(f"{outer}/{name}/" for name in folders)):
            raise InputError(
                f"the source and the destination are both in {outer}", "choose another location"
            )


def connect(site: Site, job: Job, *, must_exist: bool) -> Endpoint:
    """Read a location's layout and config file, without a password."""
    try:
        found, config = survey_site(site, job)
        layouts, exists = found.layouts, True
    except RepositoryNotFoundError:
        if must_exist:
            raise
        layouts, config, exists = (site.forced_layout or Layout.DEFAULT,), None, False
    if must_exist and config is None:
        raise RepositoryNotFoundError(
            f"there is no repository at {site.store.url}: it has no config file",
            "check the location, as in `cloudrestic mirror -r DESTINATION --from-repo SOURCE`",
        )
    window = ConsistencyWindow(job, SeenLag(), site.settings.consistency_window or 0)
    store = reliable(site.store, job, site.settings.transport, reached=True)
    return Endpoint(site, Storage(store, layouts, None, window), window, config, job, exists=exists)


def expect_fit_for_class(destination: Endpoint, *, has_password: bool, verify: bool) -> None:
    """Raise if the destination's storage class needs the password, or rules out `verify`."""
    lifecycle = destination.storage.store.lifecycle
    if lifecycle and lifecycle.has_bulk_options and not has_password:
        raise InputError(
            "a storage class or tags apply only to data packs, which only the index identifies",
            "give the password",
        )
    if verify and destination.archives:
        raise InputError("archived packs cannot be read back", "leave out `verify`")


def open_source(source: Endpoint, password: bytes | None, key_hint: str) -> OpenedRepository | None:
    """Open the source with the password. Without one, only check its config and return None."""
    if password is not None:
        return open_repository(source.site, password, key_hint, source.job)
    # The config is the only file whose name is not its hash, so read it twice and compare.
    if len(source.config or b"") <= OVERHEAD or source.storage.load_config() != source.config:
        raise DamageError(
            f"the file {source.url}/config is damaged, or was altered on the way",
            "run the command again, with the password",
        )
    return None


def needs_config(source: Endpoint, destination: Endpoint, opened: OpenedRepository | None) -> bool:
    """Tell whether the config must be copied.

    Raise unless the destination is empty, or is an earlier mirror of the source.
    """
    if destination.config is None:
        for type in (FileType.KEY, FileType.SNAPSHOT, FileType.INDEX, FileType.PACK):
            if (found := destination.list(type)) and found.keys() - source.list(type).keys():
                message = f"{destination.url} holds files of another repository, and no config"
                raise InputError(message, _OTHER_PLACE)
        return True
    if destination.config == source.config:
        return False
    config = None
    with suppress(DamageError):
        config = opened and decode_config(opened.key.unseal(destination.config))
    if opened and config and replace(config, version=opened.config.version) == opened.config:
        return config.version < opened.config.version
    if not config and destination.list(FileType.KEY).keys() & source.list(FileType.KEY).keys():
        raise InputError(
            f"{destination.url} has a key of the source, but another config",
            "it is damaged: replace its config file with the source's"
            if opened
            else "if one of the two was upgraded, run the command once with the password",
        )
    raise InputError(f"{destination.url} holds a different repository", _OTHER_PLACE)


def copy_config(source: Endpoint, destination: Endpoint) -> None:
    assert source.config is not None
    if destination.config is None:
        destination.storage.create_config(source.config)
    else:
        destination.storage.save_named(CONFIG_KEY, source.config)
    destination.config = source.config
    destination.window.wait()
    if destination.storage.load_config() not in (source.config, None):
        raise StorageError(
            f"{destination.url}/config is not what was written", "run `cloudrestic doctor` on it"
        )


def adopt_retention(destination: Endpoint, opened: OpenedRepository | None) -> None:
    """Apply the destination's retention before it is locked, since keys are copied first.

    Damaged settings are ignored here, because taking the lock warns about them.
    """
    if opened and destination.config is not None:
        with suppress(DamageError):
            stored = load_settings(destination.storage, Codec(opened.key, opened.config))
            destination.storage.policy = RetentionPolicy.of(stored)


def copy_settings(source: Endpoint, destination: Endpoint, opened: OpenedRepository | None) -> None:
    """Copy the stored settings, unless the destination has its own, which describe its store."""
    target = destination.storage
    if not (source.storage.store.takes_any_key and target.store.takes_any_key):
        return
    sealed = source.storage.load_named(SETTINGS_KEY)
    if sealed and target.load_named(SETTINGS_KEY) is None:
        target.save_named(SETTINGS_KEY, sealed)
        # Drop the retention, or a bucket of the same name at another service inherits it.
        if opened:
            with suppress(DamageError):
                stored = load_settings(source.storage, codec := Codec(opened.key, opened.config))
                if stored.retention:
                    save_settings(target, codec, replace(stored, retention=0))


@contextmanager
def locked(
    source: Endpoint, destination: Endpoint, opened: OpenedRepository | None, *, dry_run: bool
) -> Iterator[None]:
    """Hold shared locks on both repositories during the block, if there is a password."""
    with ExitStack() as locks:
        if opened:
            locks.enter_context(source.open_as(opened).reading())
            if not dry_run:
                target = replace(
                    opened,
                    site=destination.site,
                    layouts=destination.storage.layouts,
                    config=decode_config(opened.key.unseal(destination.config or b"")),
                    cache=None,  # Both have the same ID, and would evict each other's files.
                    seen_lag=SeenLag(),
                )
                locks.enter_context(destination.open_as(target).lock())
                destination.require_lock()
        yield


@contextmanager
def exclusive(destination: Endpoint) -> Iterator[None]:
    """Hold an exclusive lock on the destination during the block.

    Without a password, locks can be neither written nor read, so this only checks that none exists.
    """
    repo = destination.repo
    if repo is None and any(destination.list(FileType.LOCK).values()):
        raise LockedError(
            f"{destination.url} is locked, so nothing was deleted",
            "run the command again later, or with the password",
        )
    with repo.guard.holding(Mode.EXCLUSIVE, repo.settings.retry_lock) if repo else nullcontext():
        yield
