"""The wrapper that gives any store retries, throttling and concurrent multipart uploads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from cloudrestic_backends.base import (
    Copied,
    MultipartStore,
    ObjectInfo,
    Store,
    Transport,
    Unfinished,
    Upload,
)
from cloudrestic_backends.errors import StoreError, TransientError
from cloudrestic_backends.paging import PagedStore
from cloudrestic_backends.retry import Retry
from cloudrestic_backends.throttle import Throttle

_COMPARED_AT_ONCE = 8 << 20
_ABORT_PATIENCE = 30.0


class ReliableStore(Store):
    """Raises `TransientError` only after giving up, and lists each key once."""

    def __init__(
        self, store: Store, retry: Retry | None = None, transport: Transport | None = None
    ) -> None:
        self.url = store.url
        self.connections = store.connections
        self.directory = store.directory
        self.takes_any_key = store.takes_any_key
        self.checksum = store.checksum
        self._store = store
        self._retry = retry = retry or Retry()
        transport = transport or Transport()
        self._uploads = Throttle(transport.upload_limit, retry.sleep, retry.now)
        self._downloads = Throttle(transport.download_limit, retry.sleep, retry.now)
        self._part_slots = threading.Semaphore(store.connections)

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
        self._uploads.pay(len(data))
        self._write(key, data, lambda: store.put(key, data, sha256=sha256, if_absent=if_absent))

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        store = self._store
        if isinstance(store, MultipartStore) and len(data) >= store.multipart_threshold:
            self._put_in_parts(store, key, data)
        else:
            self._uploads.pay(len(data))
            self._write(key, data, lambda: store.put_copy(key, data, sha256, version))

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        data = self._retry.call(lambda: self._store.get(key, offset, length))
        self._downloads.pay(len(data))
        return data

    def stat(self, key: str) -> ObjectInfo:
        return self._retry.call(lambda: self._store.stat(key))

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        if isinstance(self._store, PagedStore):
            yield from self._store.follow_pages(prefix, self._retry.call)
            return
        seen = set()
        for info in self._retry.iterate(lambda: self._store.list(prefix)):
            if info.key not in seen:
                seen.add(info.key)
                yield info

    def delete(self, keys: Sequence[str]) -> None:
        self._retry.call(lambda: self._store.delete(keys))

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
        """If a reply is lost, the next try may be refused because the first one worked."""
        unclear = False

        def attempt() -> None:
            nonlocal unclear
            try:
                request()
            except TransientError:
                unclear = True
                raise
            except StoreError:
                if not (unclear and self._holds(key, data)):
                    raise

        self._retry.call(attempt)

    def _holds(self, key: str, data: bytes) -> bool:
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
        try:
            part_size = max(store.part_size, -(-len(data) // store.max_parts))
            receipts = self._send_parts(upload, data, part_size)
            self._write(key, data, lambda: upload.complete(receipts))
        except BaseException:
            # Abandoned parts are billed. But the first error is the one worth reporting.
            with suppress(StoreError):
                replace(self._retry, patience=_ABORT_PATIENCE).call(upload.abort)
            raise

    def _send_parts(self, upload: Upload, data: bytes, part_size: int) -> Sequence[str]:
        failed = threading.Event()

        def send(offset: int) -> str:
            with self._part_slots:
                if failed.is_set():
                    return ""
                part = data[offset : offset + part_size]
                self._uploads.pay(len(part))
                try:
                    return self._retry.call(lambda: upload.put_part(offset // part_size + 1, part))
                except BaseException:
                    failed.set()
                    raise

        with ThreadPoolExecutor(self.connections, "cloudrestic-part") as pool:
            return list(pool.map(send, range(0, len(data), part_size)))


def _unwrapped(store: Store) -> Store:
    return store._store if isinstance(store, ReliableStore) else store
