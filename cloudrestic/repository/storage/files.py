"""Reads, writes, lists and deletes the files of a repository by their type and ID."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from cloudrestic.errors import (
    REPAIR_HINT,
    ArchivedError,
    DamageError,
    MissingFileError,
    RefusedPackError,
    RepositoryExistsError,
    StorageError,
)
from cloudrestic.format import limits
from cloudrestic.format.batch import Bytes
from cloudrestic.format.ids import file_id
from cloudrestic.repository.storage.cache import DIGESTS, Cache
from cloudrestic.repository.storage.consistency import ConsistencyWindow
from cloudrestic.repository.storage.errors import is_outage, store_errors
from cloudrestic.repository.storage.layout import (
    BUNDLES,
    CHECKPOINTS,
    CONFIG_KEY,
    PRUNE_SEEN_KEY,
    FileType,
    Layouts,
)
from cloudrestic.repository.storage.retention import RetentionPolicy, send_lifecycle_request
from cloudrestic_backends import (
    ConflictError,
    NotFoundError,
    ObjectInfo,
    Unfinished,
)
from cloudrestic_backends.lifecycle import Lifecycle, WriteOptions
from cloudrestic_backends.wrappers.reliable import ReliableStore

T = TypeVar("T")

SIZE_LIMITS = {
    FileType.KEY: limits.SMALL_FILE,
    FileType.LOCK: limits.SMALL_FILE,
    FileType.SNAPSHOT: limits.SNAPSHOT,
    FileType.INDEX: limits.INDEX,
    FileType.PACK: limits.PACK,
}

STANDARD = "STANDARD"
THAW_HINT = (
    "run `cloudrestic thaw SNAPSHOT` or `cloudrestic thaw --all`, and try again when it is ready"
)

_TEMPORARY_KEYS = (BUNDLES, CHECKPOINTS, PRUNE_SEEN_KEY)
"""These keys are deleted again soon, so they get no retention."""
_CACHED_WHOLE = (FileType.SNAPSHOT, FileType.INDEX)


class Storage:
    """The files of one repository in a store, with an optional local cache.

    With a `window`, a file counts as missing only after the store has had time to show it. The
    methods whose names end in `_named` take a store key, for files that are not named by their
    content.
    """

    def __init__(
        self,
        store: ReliableStore,
        layouts: Layouts,
        cache: Cache | None = None,
        window: ConsistencyWindow | None = None,
    ) -> None:
        self.store = store
        self.layouts = layouts
        self.layout = layouts[0]
        self.cache = cache
        self.window = window
        self.policy: RetentionPolicy | None = None
        self.nonstandard_packs: dict[str, ObjectInfo] = {}
        """The packs that listings have shown in a storage class other than the standard one."""
        self._listed_at = 0
        """Every file that this object has heard of was written before this mark of the window."""

    def without_cache(self) -> "Storage":
        storage = Storage(self.store, self.layouts, None, self.window)
        storage.policy = self.policy
        storage.expect_new_files()
        return storage

    def expect_new_files(self) -> None:
        """Note that files which were written just now may be requested, so reads wait for them."""
        if self.window:
            self._listed_at = self.window.mark()

    def url(self, type: FileType, id: str) -> str:
        return f"{self.store.url}/{self.layout.key(type, id)}"

    def damaged(self, type: FileType, id: str, cause: object) -> DamageError:
        return DamageError(f"the {type} file {self.url(type, id)} is damaged: {cause}", REPAIR_HINT)

    def list(self, type: FileType) -> dict[str, int]:
        """Return the size of every file of a type, by ID."""
        sizes = dict(self.scan(type))
        if type is not FileType.LOCK:
            self.expect_new_files()
        if self.cache and type in _CACHED_WHOLE:
            self.cache.keep_only(type, sizes)
        return sizes

    def scan(self, type: FileType) -> Iterator[tuple[str, int]]:
        """Yield the ID and size of each file of a type, as the store lists them."""
        with store_errors():
            for folder in dict.fromkeys(layout.folder(type) for layout in self.layouts[::-1]):
                for info in self.store.list(folder + "/"):
                    for layout in self.layouts:
                        if id := layout.id_of(type, info.key):
                            if type is FileType.PACK and info.storage_class not in ("", STANDARD):
                                self.nonstandard_packs[id] = info
                            yield id, info.size
                            break

    def last_written(self, type: FileType) -> int:
        """Return the newest file's time by the store's clock, or 0 if the store gives no times."""
        with store_errors():
            listing = self.store.list(self.layout.folder(type) + "/")
            return max((info.modified_ns for info in listing), default=0)

    def stat(self, type: FileType, id: str) -> ObjectInfo | None:
        try:
            return self._request_file(type, id, self.store.stat)
        except MissingFileError:
            return None

    def load(
        self, type: FileType, id: str, listed_size: int | None = None, *, limit: int = 0
    ) -> bytes:
        """Return a whole file, verified against its ID.

        With `listed_size`, a cached copy does not hide that the stored file has changed its size.
        """
        limit = limit or SIZE_LIMITS[type]
        cache = self.cache if type in _CACHED_WHOLE else None
        if cache and (data := cache.read(type, id, 0, limit)) is not None:
            if file_id(data) != id:
                cache.evict(type, id)
            elif listed_size in (None, len(data)):
                return data
        if listed_size is None or listed_size <= limit:
            for _ in range(2):  # The first copy may have been altered on the way.
                data = self.read(type, id, 0, limit + 1)
                if len(data) > limit:
                    break
                if file_id(data) == id:
                    if cache:
                        cache.write(type, id, data)
                    return data
            else:
                raise self.damaged(type, id, "its content does not match its name")
        raise self.damaged(type, id, f"it is above the limit of {limit >> 20} MiB")

    def fault_of(self, type: FileType, id: str, size: int | None = None) -> DamageError | None:
        """Read a file and verify it against its ID. Return the error, or None if it is intact."""
        try:
            self.load(type, id, size)
        except DamageError as error:
            return error
        return None

    def read(self, type: FileType, id: str, offset: int, length: int) -> bytes:
        """Return part of a file without verifying it. The result is short if the file is."""
        with _read_errors(type):
            return self._request_file(type, id, lambda key: self.store.get(key, offset, length))

    def read_in_pieces(self, id: str, offset: int, sizes: Sequence[int]) -> Iterator[Bytes]:
        """Do as `read` for adjacent parts of a pack, which are downloaded as they are needed."""

        def begin(key: str) -> Iterator[Bytes]:
            pieces = self.store.get_in_pieces(key, offset, sizes)
            return itertools.chain(iter([next(pieces)]), pieces)  # That frees the first in time.

        with _read_errors(FileType.PACK), store_errors():
            yield from self._request_file(FileType.PACK, id, begin)

    def save(
        self, type: FileType, data: bytes, *, cache: bool = False, is_data: bool = False
    ) -> str:
        """Store a file under its hash, and return that ID.

        `is_data` marks a pack without trees. Only such packs may go to a cold storage class.
        """
        digest = hashlib.sha256(data).digest()
        id = digest.hex()
        with store_errors():
            self.store_for_writing(type, is_data).put(
                self.layout.key(type, id), data, sha256=digest
            )
        if self.cache and (cache or type in _CACHED_WHOLE):
            self.cache.write(type, id, data)
        return id

    def save_copy(
        self, type: FileType, id: str, data: bytes, version: str, *, is_data: bool = False
    ) -> None:
        """Store data that is known to match its ID, and has this version tag in another store."""
        with store_errors():
            self.store_for_writing(type, is_data).put_copy(
                self.layout.key(type, id), data, bytes.fromhex(id), version
            )

    def store_for_writing(self, type: FileType | None, is_data: bool = False) -> ReliableStore:
        """Return the store with the class and retention for a new file. Locks get no retention."""
        retention = self.policy.from_now() if self.policy and type is not FileType.LOCK else None
        return self.store.with_write_options(WriteOptions(is_data, retention))

    def ask(self, request: Callable[[Lifecycle], T]) -> T:
        """Send a request that only a store with storage classes and retention can answer."""
        with store_errors():
            return send_lifecycle_request(self.store, request)

    def ask_about(self, type: FileType, id: str, request: Callable[[Lifecycle, str], T]) -> T:
        """Do as `ask` for one file. The request gets the file's key."""
        return self._request_file(
            type, id, lambda key: send_lifecycle_request(self.store, lambda k: request(k, key))
        )

    def replace(self, type: FileType, id: str, data: bytes) -> None:
        """Replace a damaged file with data that is known to match its ID."""
        try:
            self.save_named(self.layout.key(type, id), data)
        except StorageError as error:
            if is_outage(error) or self.store.takes_any_key:
                raise
            self.remove(type, [id])  # A REST server may refuse to overwrite.
            self.save_named(self.layout.key(type, id), data)

    def remove(self, type: FileType, ids: Sequence[str]) -> None:
        with store_errors():
            self.store.delete([key for id in ids for key in self._keys(type, id)])
        if self.cache and type in (*_CACHED_WHOLE, FileType.PACK):
            for id in ids:
                self.cache.evict(type, id)
                if type is FileType.INDEX:
                    self.cache.evict(DIGESTS, id)

    def unfinished_uploads(self) -> set[Unfinished]:
        """Return the unfinished uploads of packs and indexes. Other data may share the location."""
        with store_errors():
            return {
                upload
                for type in (FileType.PACK, FileType.INDEX)
                for upload in self.store.unfinished_uploads(self.layout.folder(type) + "/")
                if not upload.key or self.layout.id_of(type, upload.key)
            }

    def abort_upload(self, upload: Unfinished) -> None:
        with store_errors():
            self.store.abort_upload(upload)

    def create(self) -> None:
        with store_errors():
            self.store.create(self.layout.all_folders())

    def load_config(self, folder: str = "") -> bytes | None:
        return self.load_named(folder + CONFIG_KEY)

    def list_named(self, folder: str) -> Sequence[str]:
        with store_errors():
            return [info.key for info in self.store.list(folder)]

    def load_named(self, key: str, limit: int = limits.SMALL_FILE) -> bytes | None:
        """Return the first `limit` bytes of the file at a key, or None if it does not exist."""
        try:
            with store_errors():
                return self.store.get(key, 0, limit)
        except MissingFileError:
            return None

    def save_named(self, key: str, data: bytes) -> None:
        with store_errors():
            (self.store if key.startswith(_TEMPORARY_KEYS) else self.store_for_writing(None)).put(
                key, data
            )

    def remove_named(self, key: str) -> None:
        with store_errors():
            self.store.delete([key])

    def create_config(self, sealed: bytes) -> None:
        with store_errors():
            try:
                self.store_for_writing(None).put(CONFIG_KEY, sealed, if_absent=True)
            except ConflictError:
                raise self.exists_already() from None

    def exists_already(self) -> RepositoryExistsError:
        return RepositoryExistsError(
            f"there is a repository at {self.store.url} already",
            "use it as it is, or choose another location",
        )

    def _keys(self, type: FileType, id: str) -> Sequence[str]:
        return [*dict.fromkeys(layout.key(type, id) for layout in self.layouts)]

    def _request_file(self, type: FileType, id: str, request: Callable[[str], T]) -> T:
        """Send a request for a file in each layout. If it is missing, retry after the window."""

        def attempt() -> T:
            first, *others = self._keys(type, id)
            try:
                return request(first)
            except NotFoundError:
                for key in others:
                    with suppress(NotFoundError):
                        return request(key)
                raise

        window, listed_at = self.window, self._listed_at
        with store_errors():
            if window and type is not FileType.LOCK and window.left(listed_at):
                with suppress(NotFoundError):
                    return attempt()
                window.wait(listed_at)
            return attempt()


@contextmanager
def _read_errors(type: FileType) -> Iterator[None]:
    try:
        yield
    except ArchivedError as error:
        error.hint = THAW_HINT if type is FileType.PACK else error.hint
        raise
    except StorageError as error:
        # A bad sector must not keep the other packs from being read.
        if type is FileType.PACK and not is_outage(error):
            raise RefusedPackError(str(error), error.hint) from error.__cause__
        raise
