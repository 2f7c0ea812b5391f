"""Wraps any store with retries, throttling and concurrent multipart uploads."""

import copy
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

from cloudrestic_backends.base import (
    Copied,
    MultipartStore,
    ObjectInfo,
    Store,
    Transport,
    Unfinished,
    Upload,
)
from cloudrestic_backends.errors import (
    ArchivedError,
    DeniedError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.lifecycle import Lifecycle, WriteOptions
from cloudrestic_backends.paging import PagedStore
from cloudrestic_backends.traffic import RequestKind, Traffic
from cloudrestic_backends.wrappers.retry import Retry
from cloudrestic_backends.wrappers.striping import SIZES, STRIPES, Striping, gather
from cloudrestic_backends.wrappers.throttle import Throttle

T = TypeVar("T")

_COMPARED_AT_ONCE = 8 << 20
_ABORT_SECONDS = 30.0


class ReliableStore(Store):
    """A store with retries, throttling and parallel transfers around another store.

    It raises `TransientError` only after the retries are used up, and lists each key once.
    """

    def __init__(
        self, store: Store, retry: Retry | None = None, transport: Transport | None = None
    ) -> None:
        self.url = store.url
        self.connections = store.connections
        self.directory = store.directory
        self.place = store.place
        self.takes_any_key = store.takes_any_key
        self.checksum = store.checksum
        self._store = store
        self.lifecycle = store if isinstance(store, Lifecycle) else None
        """The inner store, if it is a `Lifecycle`. Call its methods through `retrying`."""
        self._retry = retry = retry or Retry()
        transport = transport or Transport()
        self._traffic = Traffic() if store.counts_traffic else transport.traffic
        self._uploads = Throttle(transport.upload_limit, retry.sleep, retry.now)
        self._downloads = Throttle(transport.download_limit, retry.sleep, retry.now)
        self._part_slots = threading.Semaphore(store.connections)
        is_limited = transport.upload_limit or transport.download_limit
        self._stripes_down = Striping() if store.may_stripe and not is_limited else None
        has_parts = isinstance(store, MultipartStore) and store.stripe_size
        self._stripes_up = Striping() if self._stripes_down and has_parts else None

    def with_write_options(self, write_options: WriteOptions) -> "ReliableStore":
        """Return a view that writes new objects with these options, if the store has them."""
        if self.lifecycle is None or write_options == WriteOptions():
            return self
        view = copy.copy(self)
        view._store = self.lifecycle.with_write_options(write_options)
        return view

    def retrying(
        self, request: Callable[[], T], kind: RequestKind | None = None, count: int = 1
    ) -> T:
        """Call `request` with retries. Each try counts as `count` requests of `kind`, if given."""

        def counted() -> T:
            for _ in range(count if kind else 0):
                self._traffic.count(kind)
            try:
                return request()
            except TransientError:
                self._back_off()
                raise

        return self._retry.call(counted)

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        store = self._store
        if (
            isinstance(store, MultipartStore)
            and len(data) >= store.multipart_threshold
            and not if_absent
        ):
            self._put_in_parts(store, key, data)
            return
        self._uploads.wait_for(len(data))
        with _using(None if if_absent else self._stripes_up, len(data)) as striped:
            if not (striped and self._put_in_stripes(key, data)):
                self._write(
                    key, data, lambda: store.put(key, data, sha256=sha256, if_absent=if_absent)
                )

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        store = self._store
        if isinstance(store, MultipartStore) and len(data) >= store.multipart_threshold:
            self._put_in_parts(store, key, data)
        else:
            self._uploads.wait_for(len(data))
            self._write(key, data, lambda: store.put_copy(key, data, sha256, version))

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        start = time.monotonic()
        with _using(self._stripes_down, length or 0) as striped:
            data = self._get_in_stripes(key, offset, length) if striped and length else None
            if data is None:
                data = self.retrying(lambda: self._store.get(key, offset, length), "get")
        if self._stripes_down and len(data) not in SIZES:
            self._stripes_down.note_round_trip(time.monotonic() - start)
        self._traffic.count(None, received=len(data))
        self._downloads.wait_for(len(data))
        return data

    def stat(self, key: str) -> ObjectInfo:
        return self.retrying(lambda: self._store.stat(key), "head")

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        if isinstance(self._store, PagedStore):
            yield from self._store.follow_pages(prefix, lambda page: self.retrying(page, "list"))
            return
        seen = set()
        self._traffic.count("list")
        for info in self._retry.iterate(lambda: self._store.list(prefix)):
            if info.key not in seen:
                seen.add(info.key)
                yield info

    def delete(self, keys: Sequence[str]) -> None:
        self.retrying(lambda: self._store.delete(keys), "delete", len(keys))

    def create(self, folders: Sequence[str]) -> None:
        self._retry.call(lambda: self._store.create(folders))

    def can_copy_from(self, source: Store) -> bool:
        return self._store.can_copy_from(_unwrapped(source))

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        return self._retry.call(lambda: self._store.copy_from(_unwrapped(source), source_key, key))

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        return self._retry.iterate(lambda: self._store.unfinished_uploads(prefix))

    def abort_upload(self, upload: Unfinished) -> None:
        self._retry.call(lambda: self._store.abort_upload(upload))

    def close(self) -> None:
        self._store.close()

    def _write(self, key: str, data: bytes, request: Callable[[], None]) -> None:
        """Run a write with retries.

        If a response is lost, the retry may be refused because the first try succeeded. The write
        then counts as done if the stored object equals `data`.
        """
        unclear = False

        def attempt() -> None:
            nonlocal unclear
            self._traffic.count("put", sent=len(data))
            try:
                request()
            except TransientError:
                unclear = True
                self._back_off()
                raise
            except StoreError:
                if not (unclear and self._is_stored(key, data)):
                    raise

        self._retry.call(attempt)

    def _back_off(self) -> None:
        for striping in filter(None, (self._stripes_down, self._stripes_up)):
            striping.back_off()

    def _get_in_stripes(self, key: str, offset: int, length: int) -> bytes | None:
        """Download over several connections. On a failure, return None.

        The caller then downloads over one connection, with retries.
        """
        try:
            return gather(partial(self._store.get, key), offset, length)
        except (NotFoundError, ArchivedError):
            raise
        except StoreError:
            self._back_off()
            return None

    def _put_in_stripes(self, key: str, data: bytes) -> bool:
        """Upload over several connections. On a failure, return False.

        The caller then uploads in one request: not every service or policy allows multipart
        uploads.
        """
        store, view = cast(MultipartStore, self._store), memoryview(data)
        step = max(store.stripe_size, -(-len(data) // STRIPES))
        parts = [view[start : start + step] for start in range(0, len(data), step)]

        def send(upload: Upload) -> Sequence[str]:
            with ThreadPoolExecutor(STRIPES, "cloudrestic-stripe") as pool:
                return list(pool.map(upload.put_part, itertools.count(1), parts))

        try:
            self._assemble(store.begin_upload(key), send, key, data)
        except StoreError:
            cast(Striping, self._stripes_up).back_off()
            return False
        return True

    def _assemble(
        self, upload: Upload, send: Callable[[Upload], Sequence[str]], key: str, data: bytes
    ) -> None:
        """Send the parts, complete the upload, and check the size of the object.

        The server verifies a checksum for each part, but none for the whole object.
        """
        try:
            receipts = send(upload)
            self._write(key, data, lambda: upload.complete(receipts))
        except BaseException:
            self._abort(upload)
            raise
        with suppress(NotFoundError, DeniedError):  # Then the size cannot be checked.
            if self.stat(key).size != len(data):
                raise StoreError(
                    f"cannot write {self.url}/{key}: its joined parts have the wrong size",
                    "multipart uploads are not safe on this service: raise the store option"
                    " multipart-threshold",
                )

    def _abort(self, upload: Upload) -> None:
        """Abort an upload, as abandoned parts are billed.

        Its errors must not hide the first one.
        """
        with suppress(StoreError):
            replace(self._retry, patience=_ABORT_SECONDS).call(upload.abort)

    def _is_stored(self, key: str, data: bytes) -> bool:
        """Return whether the stored object equals `data`."""
        step = _COMPARED_AT_ONCE
        try:
            return all(
                self.get(key, offset, step) == data[offset : offset + step]
                for offset in range(0, len(data) + 1, step)
            )
        except StoreError:
            return False

    def _put_in_parts(self, store: MultipartStore, key: str, data: bytes) -> None:
        upload = self._retry.call(lambda: store.begin_upload(key))
        part_size = max(store.part_size, -(-len(data) // store.max_parts))
        self._assemble(upload, partial(self._send_parts, data, part_size), key, data)

    def _send_parts(self, data: bytes, part_size: int, upload: Upload) -> Sequence[str]:
        failed = threading.Event()

        def send(offset: int) -> str:
            with self._part_slots:
                if failed.is_set():
                    return ""
                part = memoryview(data)[offset : offset + part_size]
                self._uploads.wait_for(len(part))
                try:
                    return self._retry.call(lambda: upload.put_part(offset // part_size + 1, part))
                except BaseException:
                    failed.set()
                    raise

        with ThreadPoolExecutor(self.connections, "cloudrestic-part") as pool:
            return list(pool.map(send, range(0, len(data), part_size)))


def _using(striping: Striping | None, size: int) -> AbstractContextManager[bool]:
    return striping.transfer(size) if striping and size in SIZES else nullcontext(False)


def _unwrapped(store: Store) -> Store:
    return store._store if isinstance(store, ReliableStore) else store
