"""Wraps any store with retries, throttling and concurrent multipart uploads."""

import copy
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from cloudrestic_backends.base import (
    PACKS_PER_CONNECTION,
    Copied,
    MultipartStore,
    ObjectInfo,
    Store,
    Transport,
    Unfinished,
    Upload,
)
from cloudrestic_backends.errors import (
    DeniedError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.lifecycle import Lifecycle, WriteOptions
from cloudrestic_backends.paging import PagedStore
from cloudrestic_backends.streaming import StreamingStore
from cloudrestic_backends.traffic import RequestKind, Traffic
from cloudrestic_backends.wrappers.retry import Retry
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
        may_widen = store.may_stripe and not is_limited
        self.transfers = store.connections * (PACKS_PER_CONNECTION if may_widen else 1)
        """How many packs may be transferred at once, if they fit into memory."""
        self.streams = isinstance(store, StreamingStore) or store.directory is not None
        """Whether `get_in_pieces` holds only one piece at a time."""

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
            return request()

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
        self._write(key, data, lambda: store.put(key, data, sha256=sha256, if_absent=if_absent))

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        store = self._store
        if isinstance(store, MultipartStore) and len(data) >= store.multipart_threshold:
            self._put_in_parts(store, key, data)
        else:
            self._uploads.wait_for(len(data))
            self._write(key, data, lambda: store.put_copy(key, data, sha256, version))

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        return self._received(self.retrying(lambda: self._store.get(key, offset, length), "get"))

    def get_in_pieces(
        self, key: str, offset: int, sizes: Sequence[int]
    ) -> Iterator[bytes | memoryview]:
        """Yield adjacent pieces of an object. Over a network, they all come from one request.

        A piece is shorter only if the object ends sooner. A retry asks only for the rest.
        """
        starts, store = list(itertools.accumulate(sizes, initial=offset)), self._store
        if store.directory is not None:
            yield from map(partial(self.get, key), starts, sizes)
        elif isinstance(store, StreamingStore):
            done = 0

            def count(piece: bytes) -> bytes:
                nonlocal done
                done += 1
                return self._received(piece)

            def rest() -> Iterator[bytes]:
                self._traffic.count("get")
                with closing(store.stream(key, starts[done], sizes[done:])) as pieces:
                    yield from map(count, itertools.islice(pieces, len(sizes) - done))

            yield from self._retry.iterate(rest)
        else:
            whole = memoryview(self.get(key, offset, starts[-1] - offset))
            yield from (whole[a - offset : b - offset] for a, b in itertools.pairwise(starts))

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
                raise
            except StoreError:
                if not (unclear and self._is_stored(key, data)):
                    raise

        self._retry.call(attempt)

    def _received(self, data: bytes) -> bytes:
        self._traffic.count(None, received=len(data))
        self._downloads.wait_for(len(data))
        return data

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
        """Send the parts, complete the upload, and check the size of the object.

        The server verifies a checksum for each part, but none for the whole object.
        """
        upload = self._retry.call(lambda: store.begin_upload(key))
        part_size = max(store.part_size, -(-len(data) // store.max_parts))
        try:
            receipts = self._send_parts(data, part_size, upload)
            self._write(key, data, lambda: upload.complete(receipts))
        except BaseException:
            with suppress(StoreError):  # Abandoned parts are billed, but the first error counts.
                replace(self._retry, patience=_ABORT_SECONDS).call(upload.abort)
            raise
        with suppress(NotFoundError, DeniedError):  # Then the size cannot be checked.
            if self.stat(key).size != len(data):
                raise StoreError(
                    f"cannot write {self.url}/{key}: its joined parts have the wrong size",
                    "multipart uploads are not safe on this service: raise the store option"
                    " multipart-threshold",
                )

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


def _unwrapped(store: Store) -> Store:
    return store._store if isinstance(store, ReliableStore) else store
