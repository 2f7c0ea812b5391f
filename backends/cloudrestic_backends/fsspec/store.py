"""Implements a store on any fsspec protocol. Its options become keyword arguments of fsspec."""

import errno
import posixpath
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import datetime
from typing import Any

from cloudrestic_backends.base import Location, ObjectInfo, Place
from cloudrestic_backends.drafts import DraftingStore
from cloudrestic_backends.errors import (
    ConflictError,
    LocationError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.fsspec.opening import SSH_SCHEMES, check_location, open_file_system
from cloudrestic_backends.network.http_status import RETRY_HINT, error_for_status
from cloudrestic_backends.options import Options
from cloudrestic_backends.redaction import without_secrets

OBJECT_STORES = {"abfs", "abfss", "az", "gcs", "gs", "oci", "oss", "s3", "s3a"}
"""The protocols whose uploads are atomic, and where a rename would be a copy."""
_TRANSIENT_NAMES = (
    "Connect",
    "Timeout",
    "ServiceRe",
    "Payload",
    "EOFError",
    "error_temp",
    "error_reply",
    "error_proto",
)


class FsspecStore(DraftingStore):
    """A store on an fsspec file system.

    Except on object stores, it writes a draft and renames it.
    """

    def __init__(self, location: Location) -> None:
        scheme, url = location.scheme, f"{location.scheme}:{location.address}"
        check_location(location)
        self.url = without_secrets(url).rstrip("/")
        self.connections = Options(location).connections(5)
        self._secrets = [value for value in location.options.values() if len(value) > 5]
        try:
            self._fs, self._root = open_file_system(location)
        except Exception as error:
            raise LocationError(
                f"cannot use {self.url}: {self._safe_message(error)}",
                "check that `sftp HOST` knows the host's key and can log in"
                if scheme in SSH_SCHEMES
                else "give the arguments of its file system as store options, as in"
                f" {scheme}.name=value",
            ) from error
        self._writes_whole = scheme in OBJECT_STORES
        if getattr(self._fs, "local_file", False):
            self.directory = self._root
        self.place = Place(scheme, "", f"{self.url}/")
        # Only the file systems that are built on asyncio are known to be thread-safe.
        self._mutex: AbstractContextManager[object]
        self._mutex = nullcontext() if self._fs.async_impl else threading.RLock()

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        path = self._path(key)
        draft = path if self._writes_whole else self._draft_of(path)
        if if_absent:
            with suppress(NotFoundError):
                self.stat(key)
                raise ConflictError(f"cannot create {self.url}/{key}: it exists already")
        with self._translating("write", key):
            try:
                if draft != path:
                    self._fs.makedirs(posixpath.dirname(path), exist_ok=True)
                self._fs.pipe_file(draft, data)
                self._fs.invalidate_cache()
                if (size := self._fs.size(draft)) != len(data):
                    self._fs.rm_file(draft)
                    raise ConnectionError(f"{size} of {len(data)} bytes were stored")
                if draft != path:
                    self._fs.mv(draft, path)
            except Exception:
                with suppress(Exception):
                    if draft != path:
                        self._fs.rm_file(draft)
                raise

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        # File systems differ in how they treat a range past the end, and in whether they notice a
        # truncated download.
        size = self.stat(key).size
        end = size if length is None else min(size, offset + length)
        with self._translating("read", key):
            data = (
                self._fs.cat_file(self._path(key), start=offset, end=end) if offset < end else b""
            )
            if len(data) != max(0, end - offset):
                raise ConnectionError("the download was cut short")
            return bytes(data)

    def stat(self, key: str) -> ObjectInfo:
        with self._translating("read", key):
            details = self._fs.info(self._path(key))
            if details["type"] == "directory":
                raise FileNotFoundError(errno.ENOENT, "it is not a file")
            return describe(key, details)

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        """List folder by folder, because fsspec's `find` treats an unreadable folder as empty."""
        folders = [prefix]
        while folders:
            folder, entries = folders.pop(), []
            with suppress(NotFoundError), self._translating("list", folder):
                entries = self._fs.ls(self._path(folder), detail=True)
            for details in entries:
                if details["name"].strip("/") != self._path(folder).strip("/"):
                    key = folder + posixpath.basename(details["name"].rstrip("/"))
                    if details["type"] == "directory":
                        folders.append(f"{key}/")
                    else:
                        yield describe(key, details)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._translating("delete", key):
                try:
                    self._fs.rm_file(self._path(key))
                except Exception:
                    # Not every file system reports a missing file clearly.
                    self._fs.info(self._path(key))
                    raise

    def create(self, folders: Sequence[str]) -> None:
        with self._translating("create", ""):
            self._fs.makedirs(self._root, exist_ok=True)

    def close(self) -> None:
        if self.place and self.place.service in SSH_SCHEMES:
            self._fs.close()

    def _path(self, key: str) -> str:
        return posixpath.join(str(self._root), self._inside(key)).rstrip("/")

    def _safe_message(self, error: Exception) -> str:
        """Return the first line of the error's message, without secrets."""
        words = without_secrets(str(error)).partition("\n")[0]
        for secret in self._secrets:
            words = words.replace(secret, "***")
        return words[:300] or type(error).__name__

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        """Run a request with a fresh cache, and translate its exceptions into store errors."""
        try:
            with self._mutex:
                self._fs.invalidate_cache()
                yield
        except Exception as error:  # Each file system has exceptions of its own.
            message = f"cannot {verb} {self.url}/{key}: {self._safe_message(error)}"
            if _is_transient(error):
                raise TransientError(message, RETRY_HINT) from error
            if status := _status_of(error):
                raise error_for_status(status, message, "check the credentials") from error
            raise StoreError(message, "check the location and its options") from error


def _is_transient(error: BaseException | None) -> bool:
    """Return whether the error or one of its causes is temporary.

    The causes matter: FTP, for example, reports a busy server as a missing file.
    """
    for _ in range(10):
        if error is None:
            break
        names = " ".join(kind.__name__ for kind in type(error).__mro__)
        if any(word in names for word in _TRANSIENT_NAMES):
            return True
        error = error.__cause__ or error.__context__
    return False


def _status_of(error: Exception) -> int | None:
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return 404
    if isinstance(error, PermissionError):
        return 403
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return 507
    statuses = (getattr(error, name, None) for name in ("status_code", "status", "code"))
    return next((s for s in statuses if isinstance(s, int) and 400 <= s < 600), None)


def describe(key: str, details: Mapping[str, Any]) -> ObjectInfo:
    """Convert the details that fsspec reports for a file into an `ObjectInfo`."""
    when = next(filter(None, map(details.get, ("mtime", "last_modified", "LastModified"))), 0)
    seconds = when.timestamp() if isinstance(when, datetime) else when
    modified_ns = int(seconds * 1e9) if isinstance(seconds, int | float) else 0
    size = int(details["size"] or 0)
    return ObjectInfo(key, size, modified_ns, str(details.get("etag") or f"{modified_ns}-{size}"))
