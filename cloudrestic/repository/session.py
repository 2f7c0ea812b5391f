"""Holds the state of one operation on an open repository, and guards its writes with locks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from cloudrestic.errors import DamageError, Error, InputError, StorageError
from cloudrestic.format.codec import Codec
from cloudrestic.format.config import Config, decode_config
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.repository.handle import Handle
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.repository.locks.guard import Guard
from cloudrestic.repository.opening import OpenedRepository
from cloudrestic.repository.site import find_layouts
from cloudrestic.repository.storage.consistency import ConsistencyWindow
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.repository.storage.files import SIZE_LIMITS, Storage
from cloudrestic.repository.storage.layout import FileType, Layout
from cloudrestic.repository.storage.retention import RetentionPolicy
from cloudrestic.repository.storage.retries import reliable
from cloudrestic.repository.stored_settings import load_settings
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead

if TYPE_CHECKING:
    from cloudrestic.repository.bundles.cache import BundleCache

T = TypeVar("T")

_DELETED_AT_ONCE = 250


class Session:
    """An open repository, as one operation uses it.

    Nothing that a session has read is trusted afterwards, because a prune may run before the next
    operation.
    """

    def __init__(self, opened: OpenedRepository, job: Job, *, use_cache: bool = True) -> None:
        self.job = job
        self._opened = opened
        self._site = opened.site
        self.config = opened.config
        self.key_id = opened.key_id
        self.settings = settings = opened.site.settings
        self.memory = opened.memory if use_cache else None
        self.bundles: dict[FileType, BundleCache] = {}
        """This is empty unless the operation has asked to read through the bundles."""
        self.saved_indexes: list[str] = []
        self.codec = Codec(opened.key, opened.config, settings.compression, settings.extra_verify)
        store = reliable(opened.site.store, job, settings.transport, reached=True)
        self.connections = store.connections
        self.transfers = store.transfers
        self.budget = settings.budget.for_transfers(store.transfers)
        self.window = ConsistencyWindow(job, opened.seen_lag, settings.consistency_window or 0.0)
        self.cache = opened.cache
        """The local cache. It is set even for an operation that must not read through it."""
        cache = opened.cache if use_cache else None
        self.storage = Storage(store, opened.layouts, cache, self.window)
        deadline = int(settings.deadline.timestamp() * 1e9) if settings.deadline else None
        self.guard = Guard(LockFiles(self.storage, self.codec, job, deadline), self.window, job)

    def adopt_stored_window(self, *, must: bool = False) -> None:
        """Apply the consistency window and the retention that the repository has stored.

        Settings that cannot be read are an error only with `must`, which operations that delete
        pass. A bad settings file is no reason to miss a backup.
        """
        try:
            stored = load_settings(self.storage, self.codec)
        except (DamageError, StorageError) as error:
            if is_outage(error):
                raise
            if must and self.settings.consistency_window is None:
                error.hint += "; or set `consistency_window`"
                raise
            self.job.warn(f"continuing without the stored settings: {error}")
        else:
            self.window.configured = max(self.window.configured, stored.consistency_window)
            self.adopt_retention(stored)

    def adopt_retention(self, stored: StoredSettings) -> None:
        self.storage.policy = RetentionPolicy.of(stored)

    def is_as_opened(self) -> bool:
        """Return False if the repository was upgraded or replaced since it was opened."""
        try:
            sealed = self.storage.load_config()
            return bool(sealed and decode_config(self.codec.key.unseal(sealed)) == self.config)
        except DamageError:
            return False

    def handle(self) -> Handle:
        """Return a handle for tasks that may run elsewhere.

        Their writes are not checked against our lock. So they write only packs, or take their own.
        """
        return Handle.of(self._site, self.storage, self.job, (self.codec, self._opened))

    @contextmanager
    def lock(self, mode: Mode = Mode.SHARED) -> Iterator[None]:
        """Hold a lock for a block that writes."""
        self._refuse_as_of()
        self.adopt_stored_window(must=mode is not Mode.SHARED)
        with self.guard.holding(mode, self.settings.retry_lock):
            self._expect_no_migration()
            yield

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Hold a shared lock for a block that only reads, unless `no_lock` is set.

        Everything that was finished before the call is visible in the block.
        """
        started = self.window.mark()
        self.adopt_stored_window()
        patience = self.settings.retry_lock
        with nullcontext() if self.settings.no_lock else self.guard.holding(Mode.SHARED, patience):
            self.guard.wait_out_window(started)
            self._expect_no_migration()
            yield

    def maintaining(
        self, mode: Mode = Mode.EXCLUSIVE, *, dry_run: bool = False
    ) -> AbstractContextManager[None]:
        """Hold the lock for a command that deletes. A dry run takes only the lock for reading."""
        return self.reading() if dry_run else self.lock(mode)

    def refuse_no_lock(self, *, dry_run: bool) -> None:
        if self.settings.no_lock and not dry_run:
            self._refuse_as_of()
            raise InputError("nothing can be deleted without a lock", "leave out `no_lock`")

    def expect_deletable(self, *, dry_run: bool = False) -> None:
        """Raise if rustic has marked the repository append-only, even since it was opened."""
        if not dry_run and self.current_config().is_append_only:
            raise InputError(
                "the repository is marked append-only, and this would delete from it",
                "to allow that, run `rustic config --set-append-only false`",
            )

    def current_config(self) -> Config:
        """Read the config again. If it is missing or damaged, return the one from the opening."""
        with suppress(DamageError):
            if sealed := self.storage.load_config():
                return decode_config(self.codec.key.unseal(sealed))
        return self.config

    def save(
        self, type: FileType, data: bytes, *, cache: bool = False, is_data: bool = False
    ) -> str:
        """Store a file once the lock allows it, and return its ID."""
        # Nothing refers to a new pack yet, so it need not wait for the window to pass.
        is_early = type is FileType.PACK and self.window.seconds > 0
        with self.guard.changing(settled=not is_early):
            id = self.storage.save(type, data, cache=cache, is_data=is_data)
        if type is FileType.INDEX:
            self.job.limit.note_progress()
        return id

    def save_document(self, type: FileType, document: bytes) -> str:
        """Encrypt and store the JSON of an index or a snapshot, and return its ID."""
        if len(document) > SIZE_LIMITS[type] // 2:
            raise Error(f"the new {type} is too large to be read back", "name fewer paths")
        return self.save(type, self.codec.seal_file(document))

    def remove(self, type: FileType, ids: Sequence[str]) -> None:
        self.job.check()
        with self.guard.changing():
            self.storage.remove(type, ids)
        self.job.limit.note_progress()

    def remove_many(self, type: FileType, ids: Sequence[str]) -> None:
        """Delete files in parallel batches, and confirm the lock before each batch."""
        meter = Meter(self.job, "delete", len(ids))
        size = min(_DELETED_AT_ONCE, max(1, -(-len(ids) // self.connections)))

        def remove(start: int) -> int:
            self.guard.confirm()
            self.remove(type, batch := ids[start : start + size])
            return len(batch)

        for count in map_ahead(remove, range(0, len(ids), size), self.connections):
            meter.advance(items=count)
        self.job.status = None

    def list_documents(self, type: FileType) -> dict[str, int]:
        """Return the size of every snapshot or index file, by ID, for `load_documents`."""
        sizes = self.storage.list(type)
        if bundles := self.bundles.get(type):
            bundles.note_listing(sizes)
        return sizes

    def load_document(self, type: FileType, id: str, listed_size: int | None = None) -> bytes:
        """Return the JSON of an index, a snapshot or a lock."""
        return self._open(type, id, self.storage.load(type, id, listed_size))

    def load_documents(
        self, type: FileType, sizes: Mapping[str, int | None]
    ) -> Iterator[tuple[str, bytes | DamageError]]:
        """Yield the ID and the JSON, or the error, of each file.

        The files are downloaded in parallel, but unpacked one at a time, because an index grows
        fivefold. Those that come from bundles are first, and the others keep their order.
        """
        bundles, rest = self.bundles.get(type), dict(sizes)
        for id, copy in bundles.find(sizes) if bundles else ():
            del rest[id]
            yield id, _or_damage(partial(self._open, type, id, copy))

        def fetch(id: str) -> tuple[str, bytes | DamageError]:
            self.job.check()
            return id, _or_damage(lambda: self.storage.load(type, id, sizes[id]))

        for id, sealed in map_ahead(fetch, rest, self.connections):
            if isinstance(sealed, DamageError):
                yield id, sealed
                continue
            document = _or_damage(partial(self._open, type, id, sealed))
            if bundles and isinstance(document, bytes):
                bundles.note_download(id, sealed)
            yield id, document

    def _refuse_as_of(self) -> None:
        if self.settings.as_of:
            raise InputError("a repository opened with `as_of` is read-only", "leave out `as_of`")

    def _expect_no_migration(self) -> None:
        """Raise if the repository was migrated since it was opened.

        This session would write where no other client looks, or take new files for damaged ones.
        """
        storage = self.storage
        is_old_layout, is_old_version = (
            storage.layout is Layout.S3LEGACY,
            not self.config.compresses,
        )
        if is_old_layout and self.window.seconds and not self.settings.no_lock:
            self.guard.require()
        has_moved = (
            is_old_layout and find_layouts(storage.store, self._site)[0] is not storage.layout
        )
        sealed = storage.load_config() if is_old_version else None
        if has_moved or (sealed and decode_config(self.codec.key.unseal(sealed)).compresses):
            raise InputError("the repository was migrated since it was opened", "open it again")

    def _open(self, type: FileType, id: str, sealed: bytes) -> bytes:
        try:
            return self.codec.open_file(sealed, SIZE_LIMITS[type])
        except DamageError as error:
            raise self.storage.damaged(type, id, error) from None


def _or_damage(load: Callable[[], T]) -> T | DamageError:
    try:
        return load()
    except DamageError as error:
        return error
