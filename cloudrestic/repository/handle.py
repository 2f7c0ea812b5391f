"""Gives a task access to a repository, whether it runs in this process or on another machine."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from cloudrestic.errors import InputError
from cloudrestic.format.codec import Codec
from cloudrestic.format.config import Config
from cloudrestic.format.crypto import Key
from cloudrestic.format.times import nanoseconds
from cloudrestic.repository.opening import MemoryCache, OpenedRepository, open_cache
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.site import Site
from cloudrestic.repository.storage.consistency import ConsistencyWindow, SeenLag
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import Layouts
from cloudrestic.repository.storage.retention import RetentionPolicy
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.runtime.job import Job
from cloudrestic_backends import Store, Transport, open_store
from cloudrestic_backends.registry import split_url
from cloudrestic_backends.wrappers.point_in_time import as_of

_Options = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class _Ticket:
    """Everything that another machine gets. It never includes the password."""

    url: str = field(repr=False)
    options: _Options = field(repr=False)
    settings: Settings
    layouts: Layouts
    window: float
    policy: RetentionPolicy | None
    key: bytes | None = field(repr=False)
    config: Config | None
    has_own_credentials: bool
    key_id: str


class Handle:
    """A reference to a repository that can be pickled and sent to a worker.

    The pickle holds the store's URL and options, and the master key if `of` was given `secrets`.
    """

    def __init__(self, ticket: _Ticket) -> None:
        self._ticket = ticket

    @classmethod
    def of(
        cls,
        site: Site,
        storage: Storage,
        job: Job,
        secrets: tuple[Codec, OpenedRepository] | None = None,
    ) -> "Handle":
        """Make a handle that uses this job and storage for as long as it stays in this process."""
        codec, opened = secrets or (None, None)
        handle = cls(
            _Ticket(
                url=f"local:{site.store.directory}" if site.scheme == "local" else site.url,
                options=tuple(site.options.items()),
                settings=site.settings,
                layouts=storage.layouts,
                window=storage.window.seconds if storage.window else 0,
                policy=storage.policy,
                key=codec.key.to_bytes() if codec else None,
                config=opened.config if opened else None,
                key_id=opened.key_id if opened else "",
                has_own_credentials=site.credentials is not None,
            )
        )
        handle.job, handle.storage = job, storage.without_cache()
        if codec and opened:
            handle.codec, handle.opened = codec, opened
        return handle

    @cached_property
    def job(self) -> Job:
        return Job()

    @cached_property
    def opened(self) -> OpenedRepository:
        """The repository, for a task that runs a session of its own."""
        ticket = self._ticket
        assert ticket.config, "this task was given no key"
        site = Site(self._store, split_url(ticket.url)[0], None, ticket.settings, ticket.url)
        cache = open_cache(ticket.settings, ticket.config, self.job)
        key, memory = self.codec.key, _memory_of(ticket.url, ticket.config.id)
        return OpenedRepository(
            site, ticket.layouts, key, ticket.key_id, ticket.config, cache, memory=memory
        )

    @cached_property
    def storage(self) -> Storage:
        ticket, store, transport = self._ticket, self._store, self._ticket.settings.transport
        window = ConsistencyWindow(self.job, SeenLag(), ticket.window)
        storage = Storage(
            reliable(store, self.job, transport, reached=True), ticket.layouts, None, window
        )
        storage.policy = ticket.policy
        storage.expect_new_files()
        return storage

    @cached_property
    def codec(self) -> Codec:
        ticket, settings = self._ticket, self._ticket.settings
        assert ticket.key and ticket.config, "this task was given no key"
        key = Key.from_bytes(ticket.key)
        return Codec(key, ticket.config, settings.compression, settings.extra_verify)

    @cached_property
    def _store(self) -> Store:
        ticket = self._ticket
        if ticket.has_own_credentials:  # The worker's own would be those of someone else.
            raise credentials_stay_here()
        transport = ticket.settings.transport
        hashable = replace(transport, ca_files=tuple(transport.ca_files))
        store = _connect(ticket.url, ticket.options, hashable)
        return as_of(store, nanoseconds(ticket.settings.as_of)) if ticket.settings.as_of else store

    def __reduce__(self) -> tuple[Callable[[_Ticket], "Handle"], tuple[_Ticket]]:
        return Handle, (self._ticket,)


def credentials_stay_here() -> InputError:
    return InputError(
        "a credentials object cannot be sent to another process",
        "use threads as the `executor`, or give the credentials as store options",
    )


@lru_cache(maxsize=1)
def _memory_of(url: str, repository_id: str) -> MemoryCache:
    """Return the cache in which a worker keeps the index from one task to the next."""
    return MemoryCache()


@lru_cache(maxsize=8)
def _connect(url: str, options: _Options, transport: Transport) -> Store:
    """Open a store once per process, so that a worker keeps its connections between tasks."""
    with store_errors():
        return open_store(url, dict(options), transport)
