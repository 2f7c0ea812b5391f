"""Reads any fsspec file system as the source of a backup."""

import os
import posixpath
import re
import time
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

from fsspec.asyn import AsyncFileSystem

from cloudrestic_backends.attributes import USER, Attributes
from cloudrestic_backends.base import Location
from cloudrestic_backends.bucket import Bucket, ChangedError, Item, Listing
from cloudrestic_backends.errors import NoBucketError, NotFoundError, StoreError
from cloudrestic_backends.fsspec.store import OBJECT_STORES, FsspecStore, describe

_NO_FILE, _NO_SIZE = _UNREADABLE = "it is not a regular file", "the server does not give its size"
"""These take the place of the version of an item that cannot be read."""
_GZIP_START = b"\x1f\x8b"
_VERSION_FIELDS = ("etag", "ETag", "generation", "ino", "created", "modify")
"""The details, besides size and time, that file systems report and that change with the content."""
_TIME_FIELDS = ("Last-Modified", "modified")
"""More such details, which are part of a version only where they exist."""
_RECENT = -2, 24 * 3600
"""The seconds around the start of a backup in which a file's time does not yet identify it."""

Details = Mapping[str, Any]


class FsspecBucket(FsspecStore, Bucket):
    """An fsspec file system as a read-only bucket.

    fsspec cannot request a particular version, so the version is compared after each read. It shows
    an object store as folders, and hides keys that fit no folder, such as `a//b`. Only its flat
    listing includes them.
    """

    def __init__(self, location: Location) -> None:
        super().__init__(location)
        # The inherited `find` walks the folders, and skips those that it cannot list.
        # `_find` is not private: fsspec names the coroutines of its file systems that way.
        has_own_find = getattr(type(self._fs), "_find", None) not in (None, AsyncFileSystem._find)
        self._opened, self._this_run = time.time(), os.urandom(8).hex()
        self.lists_all_at_once = location.scheme in OBJECT_STORES and has_own_find

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        if deep and not self.lists_all_at_once:
            return Listing([], "it would take a request for each folder")
        folder = prefix[: prefix.rfind("/") + 1]
        items = self._flat(folder) if self.lists_all_at_once else self._children(folder)
        wanted = (item for item in items if item.key.startswith(prefix))
        return Listing(list(wanted if deep else _by_folder(wanted, prefix)), None)

    def peek(self, start: str) -> Sequence[Item]:
        with suppress(NotFoundError):
            listed = self.list_items(start, None, deep=False).items
            if listed:
                return [item for item in listed if not item.is_directory]
        self._expect_root()
        return []

    def describe(self, key: str) -> Item:
        path = self._exact_path(key)
        with self._translating("read", key):
            if (details := self._fs.info(path))["type"] == "directory":
                raise FileNotFoundError("it is a folder")
            return replace(self._item(key, details), attributes=_attributes(details))

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        if item.version in _UNREADABLE:
            raise StoreError(f"cannot read {self.url}/{item.key}: {item.version}")
        path = self._exact_path(item.key)
        failure = None
        try:
            with self._translating("read", item.key):
                data = self._fs.cat_file(path, start=offset, end=offset + length) if length else b""
        except StoreError as error:
            if not re.search("decod|decompress|gzip", str(error.__cause__), re.IGNORECASE):
                raise
            data, failure = b"", error
        url, now = f"{self.url}/{item.key}", self.describe(item.key)
        if (now.size, now.modified_ns, now.version) != (item.size, item.modified_ns, item.version):
            raise ChangedError(f"cannot read {url}: it has changed")
        encoding = (now.attributes or {}).get("content-encoding")
        is_plain = encoding == "gzip" and not offset and not _GZIP_START.startswith(data[:2])
        if encoding and (len(data) != length or is_plain):
            raise StoreError(
                f"cannot read {url}: fsspec decompresses it, so its stored bytes are out of reach;"
                " name the source with azure://, gs:// or s3:// instead"
            )
        if len(data) != length:
            raise failure or StoreError(f"cannot read {url}: {len(data)} of {length} bytes came")
        return bytes(data), now.attributes or {}

    def _children(self, prefix: str) -> list[Item]:
        if "//" in f"/{prefix}":
            raise self._unaddressable("list", prefix)
        with self._translating("list", prefix):
            items = [self._item(key, self._followed(d)) for key, d in self._entries(prefix).items()]
            if not items and self._is_folder(prefix):
                return [Item(prefix, is_directory=True)]
            return items

    def _entries(self, prefix: str) -> dict[str, Details]:
        """Return the details of a folder's entries and of its marker, by their keys."""
        folder, entries = self._path(prefix), {}
        for details in self._fs.ls(folder, detail=True):
            name = details["name"]
            if name.strip("/") != folder.strip("/"):
                slash = "/" * (details["type"] == "directory")
                entries[prefix + posixpath.basename(name.rstrip("/")) + slash] = details
            elif name.endswith("/") and details["type"] == "file":
                entries[prefix] = details
        return entries

    def _is_folder(self, prefix: str) -> bool:
        return bool(self._fs.info(self._path(prefix))["type"] == "directory")

    def _flat(self, prefix: str) -> list[Item]:
        root = f"{self._path('')}/"
        with self._translating("list", prefix):
            found = self._fs.find(root + prefix, detail=True)
            files = {name: details for name, details in found.items() if details["type"] == "file"}
            folders = {name[:end] for name in files for end, c in enumerate(name) if c == "/"}
            # adlfs drops the slash from the end of a key.
            for name in [n for n, d in files.items() if n in folders or not d["size"]]:
                if not name.endswith("/"):
                    files |= self._with_and_without_slash(name, files.pop(name))
        if unrelated := [name for name in files if not f"{name}/".startswith(root)]:
            raise StoreError(
                f"cannot list {self.url}/{prefix}: it returned the unrelated key {unrelated[0]!r}"
            )
        return [self._item(name[len(root) :], details) for name, details in files.items()]

    def _with_and_without_slash(self, name: str, listed: Details) -> dict[str, Details]:
        """Find out which of `name` and `name/` exist, and return their details."""
        found = {}
        for spelling in (name, f"{name}/"):
            with suppress(FileNotFoundError):
                if (details := self._fs.info(spelling))["type"] == "file":
                    found[spelling] = details
        if len(found) == 2 and self._item("", found[name]) == self._item("", found[f"{name}/"]):
            return {name: listed}  # The file system ignores the slash.
        return found or {name: listed}

    def _exact_path(self, key: str) -> str:
        """Return the key's path, unless fsspec would read it as another key or as a version."""
        path = self._path(key)
        read_as = self._fs.split_path(path)[1] if hasattr(self._fs, "split_path") else path
        if not (key and read_as.endswith(key)):
            raise self._unaddressable("read", key)
        return path

    def _unaddressable(self, verb: str, key: str) -> StoreError:
        return StoreError(f"cannot {verb} {self.url}/{key}: fsspec cannot address this key")

    def _expect_root(self) -> None:
        try:
            with self._translating("list", ""):
                self._fs.info(self._path(""))
        except NotFoundError as error:
            raise NoBucketError(str(error), "check the location") from error

    def _followed(self, details: Details) -> Details:
        """Return the details that `describe` and `read` see: sized, and of a link's target."""
        if details["type"] == "file" and details.get("size") is None:
            with suppress(OSError):
                details = self._fs.info(details["name"])
        if details.get("islink") or details["type"] == "link":
            with suppress(OSError):
                target: Details = self._fs.info(details["name"])
                if target["type"] == "file":
                    return target
            return {**details, "type": "other"}
        return details

    def _item(self, key: str, details: Details) -> Item:
        if details["type"] == "directory":
            return Item(f"{key.removesuffix('/')}/")
        if details["type"] != "file":
            return Item(key, version=_NO_FILE)
        if details.get("size") is None:
            return Item(key, version=_NO_SIZE)
        info = describe(key, details)
        # A folder marker cannot be read, and has no content.
        is_marker = key.endswith("/") and not info.size
        version = self._version(details)
        return Item(key, info.size, info.modified_ns, version, {} if is_marker else None)

    def _version(self, details: Details) -> str:
        """Return what identifies a file's content. If nothing does, the next backup reads it again.

        A time in whole seconds does not while that second lasts, nor does an ETag made from it.
        """
        marks = [*map(details.get, _VERSION_FIELDS), *filter(None, map(details.get, _TIME_FIELDS))]
        # One file system gives a time as a number in a listing, and as a datetime otherwise.
        marks = [mark.timestamp() if isinstance(mark, datetime) else mark for mark in marks]
        written = _time_in(details)
        is_recent = written % 1 == 0 and _RECENT[0] <= written - self._opened <= _RECENT[1]
        if (is_recent and not self._writes_whole) or not (any(marks) or written):
            return self._this_run
        return repr(marks)


def _by_folder(items: Iterable[Item], prefix: str) -> Iterator[Item]:
    for item in items:
        part, slash, _ = item.key.removeprefix(prefix).partition("/")
        yield Item(prefix + part + slash) if slash else item


def _time_in(details: Details) -> float:
    """Return the time of a file's last write, in whichever form it is given, or else 0."""
    with suppress(ValueError, TypeError):
        if isinstance(when := details.get("modified"), datetime):
            return when.timestamp()
        if when := details.get("Last-Modified"):
            return parsedate_to_datetime(when).timestamp()
        if when := details.get("modify"):
            return datetime.strptime(when, "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
    return describe("", details).modified_ns / 1e9


def _attributes(details: Details) -> Attributes:
    settings = details.get("content_settings") or {}
    headers = {
        f"content-{name}": settings.get(f"content_{name}") or details.get(f"Content{name.title()}")
        for name in ("type", "encoding")
    }
    user = {USER + name: value for name, value in (details.get("metadata") or {}).items()}
    return {name: value for name, value in (headers | user).items() if isinstance(value, str)}
