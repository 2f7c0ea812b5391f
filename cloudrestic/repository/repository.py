"""An open repository, as one operation sees it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.codec import Codec
from cloudrestic.format.index import IndexedPack, decode_index
from cloudrestic.repository.access import Access
from cloudrestic.repository.blob_index import BlobIndex
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.locking import Lease, LockFiles
from cloudrestic.repository.storage import SIZE_LIMITS, Storage, reliable
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import Budget, map_ahead

T = TypeVar("T")


class Repository:
    """Nothing that was read outlives the operation, because a prune may come before the next."""

    def __init__(self, access: Access, job: Job, *, use_cache: bool = True) -> None:
        self.job = job
        self.config = access.config
        self.settings = settings = access.site.settings
        self.budget = Budget()
        self.codec = Codec(access.key, access.config, settings.compression, settings.extra_verify)
        store = reliable(access.site.store, job, settings.transport, reached=True)
        self.connections = store.connections
        self.storage = Storage(store, access.layout, access.cache if use_cache else None)
        self.locks = LockFiles(self.storage, self.codec, job)
        self._lease: Lease | None = None

    @contextmanager
    def lock(self, *, exclusive: bool = False) -> Iterator[Lease]:
        self._lease = lease = Lease(self.locks, self.job, exclusive=exclusive)
        self.job.last_resort = lease.abandon
        try:
            lease.acquire(self.settings.retry_lock)
            yield lease
        except BaseException as error:
            self.job.fail(error)  # So that unlocking does not wait long for a store that is down.
            raise
        finally:
            lease.release()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A shared lock, unless the settings say to read without one."""
        if self.settings.no_lock:
            yield
        else:
            with self.lock():
                yield

    def save(self, type: FileType, data: bytes, *, cache: bool = False) -> str:
        assert self._lease is not None, "writes need a lock"
        self._lease.require()
        return self.storage.save(type, data, cache=cache)

    def save_document(self, type: FileType, document: bytes) -> str:
        if len(document) > SIZE_LIMITS[type] // 2:
            raise Error(f"the new {type} is too large to be read back", "name fewer paths")
        return self.save(type, self.codec.seal_file(document))

    def load_document(self, type: FileType, id: str, listed_size: int | None = None) -> bytes:
        """The JSON of an index, a snapshot or a lock."""
        return self._open(type, id, self.storage.load(type, id, listed_size))

    def load_documents(
        self, type: FileType, sizes: Mapping[str, int]
    ) -> Iterator[tuple[str, bytes | DamageError]]:
        """Fetched side by side, but unpacked one at a time: an index grows fivefold."""

        def fetch(id: str) -> tuple[str, bytes | DamageError]:
            self.job.check()
            return id, _or_damage(lambda: self.storage.load(type, id, sizes[id]))

        for id, sealed in map_ahead(fetch, sizes, self.connections):
            if isinstance(sealed, DamageError):
                yield id, sealed
            else:
                yield id, _or_damage(partial(self._open, type, id, sealed))

    def indexed_packs(self) -> Iterator[IndexedPack | DamageError]:
        """Every entry of every index file, and an error for each file that is damaged."""
        for id, document in self.load_documents(FileType.INDEX, self.storage.list(FileType.INDEX)):
            if isinstance(document, DamageError):
                yield document
                continue
            try:
                yield from decode_index(document, allow_compressed=self.config.compresses)
            except DamageError as error:
                yield self.storage.damaged(FileType.INDEX, id, error)

    def load_index(self) -> BlobIndex:
        """List the snapshots before this: their indexes were written before they were."""
        self.job.detail("load index files")
        index = BlobIndex()
        for pack in self.indexed_packs():
            if isinstance(pack, DamageError):
                raise DamageError(str(pack), "rebuild the index with `restic repair index`")
            index.add(pack)
        if self.storage.cache:
            self.storage.cache.keep_only(FileType.PACK, index)
        return index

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
