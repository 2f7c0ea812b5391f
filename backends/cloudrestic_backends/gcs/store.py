"""Implements the store on Google Cloud Storage. It needs permissions on objects only."""

import base64
import os
import posixpath
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import google_crc32c

from cloudrestic_backends.base import (
    Copied,
    Location,
    MultipartStore,
    ObjectInfo,
    Place,
    Store,
    Unfinished,
    Upload,
)
from cloudrestic_backends.errors import (
    DeniedError,
    LocationError,
    NoBucketError,
    NotFoundError,
    TransientError,
)
from cloudrestic_backends.gcs import failures
from cloudrestic_backends.gcs.client import connect
from cloudrestic_backends.lifecycle import Lifecycle, Retention, Version, WriteOptions
from cloudrestic_backends.network.ranges import wrong_range
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore

PARTS_FOLDER = "cloudrestic/uploads"

_MIB = 1 << 20
_ANY_TYPE = "application/octet-stream"
_FIELDS = "items(name,size,updated,generation,storageClass,timeCreated,timeDeleted),nextPageToken"
_CLASSES = ["", "STANDARD", "NEARLINE", "COLDLINE", "ARCHIVE"]
_ADDRESS = re.compile(r"//([\w.-]+)(?:/(.*))?|([\w.-]+):(.*)", re.ASCII)


class GcsStore(MultipartStore, PagedStore, Lifecycle):
    """A store under a prefix of a GCS bucket. An object's version is its generation."""

    provider = "gs"
    counts_traffic = True
    checksum = "crc32c"
    max_parts = 32  # The limit of one compose request.
    _default_connections = 5

    def __init__(self, location: Location) -> None:
        name, self._prefix = self._parse(location.address)
        self.url = f"gs://{name}/{self._prefix}".removesuffix("/")
        options = Options(location)
        self.connections = options.connections(self._default_connections)
        self.may_stripe = not options.has("connections")
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=_MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=_MIB)
        self._region = options.text("region") or "us"
        self.bulk_class = (options.text("storage-class") or "").upper()
        if self.bulk_class not in _CLASSES:
            raise LocationError(
                f"option gs.storage-class cannot be {self.bulk_class!r}",
                f"give one of {', '.join(_CLASSES[1:])}",
            )
        self.has_bulk_options = bool(self.bulk_class)
        self._cleanup = ExitStack()
        self._client = connect(options, location.transport, self.connections, self._cleanup)
        try:
            self._bucket = self._client.bucket(name)
        except ValueError as error:
            raise LocationError(f"{name!r} is not a valid bucket name", str(error)) from error
        self.place = Place(self._client.api_endpoint, name, self._prefix)
        self._one_try = {"timeout": location.transport.stuck_timeout, "retry": None}

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        self._put(self._new(key), key, data, if_absent)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        return self._download(self._blob(key), key, offset, length)

    def stat(self, key: str) -> ObjectInfo:
        blob = self._blob(key)
        with self._translating("read", key):
            blob.reload(**self._one_try)
            return self._describe(blob)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        start = self._prefix + prefix
        with self._translating("list", prefix):
            page, cursor = self._page(start, cursor, _FIELDS)
            blobs = (b for b in page if b.name.startswith(start) and not b.name.endswith("/"))
            return Page(list(map(self._describe, blobs)), cursor)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._translating("delete", key):
                self._blob(key).delete(**self._one_try)

    def create(self, folders: Sequence[str]) -> None:
        try:
            self.list_page(f"{folders[0]}/" if folders else "", None)
        except NoBucketError as missing:
            self._create_bucket(missing)

    def _create_bucket(self, missing: NoBucketError, **features: bool) -> None:
        missing.hint = "check its name; to have it created, set GOOGLE_PROJECT_ID"
        if self._client.project:
            with suppress(DeniedError), self._translating("create the bucket of", ""):
                self._client.create_bucket(
                    self._bucket, location=self._region, **features, **self._one_try
                )
                return
            missing.hint = (
                "check its name, or create it first: these credentials may not create buckets"
            )
        raise missing

    def begin_upload(self, key: str) -> Upload:
        return _Composition(self, key)

    def can_copy_from(self, source: Store) -> bool:
        return (
            isinstance(source, GcsStore)
            and source._client.api_endpoint == self._client.api_endpoint
        )

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        assert isinstance(source, GcsStore)
        blob, token = self._new(key), None
        with self._translating("copy to", key):
            # A copy between locations or storage classes takes several requests.
            while token := blob.rewrite(source._blob(source_key), token, **self._one_try)[0]:
                continue
        return Copied()

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        parts = (info.key for info in self.list(f"{PARTS_FOLDER}/"))
        return (Unfinished("", part.rpartition("-")[0]) for part in parts)

    def abort_upload(self, upload: Unfinished) -> None:
        parts = (info.key for info in self.list(f"{PARTS_FOLDER}/"))
        self.delete([part for part in parts if part.rpartition("-")[0] == upload.id])

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        return {
            "crc32c": lambda key, data: self._upload(
                self._blob(key), key, data, _crc32c(data + b"!")
            )
        }

    def prepare_retention(self) -> None:
        """Create the bucket with object retention if it is missing.

        An existing bucket is not checked, as that needs an extra permission. If it cannot retain
        objects, the first write fails.
        """
        try:
            self.list_page("keys/", None)
        except NoBucketError as missing:
            self._bucket.versioning_enabled = True
            self._create_bucket(missing, enable_object_retention=True)

    def retention_of(self, key: str) -> Retention | None:
        blob = self._blob(key)
        with self._translating("read the retention of", key):
            blob.reload(**self._one_try)
            mode, until = blob.retention.mode, blob.retention.retain_until_time
        if not (mode and until):
            return None
        return Retention("compliance" if mode == "Locked" else "governance", _nanoseconds(until))

    def retain(self, key: str, retention: Retention) -> None:
        blob = self._blob(key)
        _set_retention(blob, retention)
        with self._translating("set the retention of", key):
            try:
                blob.patch(**self._one_try)
            except failures.SDK_ERRORS as error:
                if retention.mode != "compliance" or failures.status_of(error) not in (400, 403):
                    raise
                # Locking an unlocked retention needs this flag, and an extra permission.
                blob.patch(override_unlocked_retention=True, **self._one_try)

    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        start, versions = self._prefix + prefix, []
        with self._translating("list", prefix):
            page, cursor = self._page(start, cursor, _FIELDS, versions="true")
            for blob in (b for b in page if b.name.startswith(start) and not b.name.endswith("/")):
                end = _nanoseconds(blob.time_deleted)
                versions.append(Version(self._describe(blob), is_latest=not end, ended_ns=end))
        return versions, cursor

    def close(self) -> None:
        self._cleanup.close()

    def _blob(self, key: str) -> Any:
        return self._bucket.blob(self._prefix + key, generation=int(self._version or 0) or None)

    def _new(self, key: str) -> Any:
        """Return a blob to write, with its storage class and retention.

        If bulk data has its own class, all other objects are STANDARD, even if the bucket's default
        class is a cold one.
        """
        blob = self._blob(key)
        if self.bulk_class:
            blob.storage_class = self.bulk_class if self._write_options.is_bulk else "STANDARD"
        if self._write_options.retention:
            _set_retention(blob, self._write_options.retention)
        return blob

    def _parse(self, address: str) -> tuple[str, str]:
        return parse_address(address)

    def _page(
        self,
        start: str,
        cursor: Hashable | None,
        fields: str,
        delimiter: str | None = None,
        **more: str,
    ) -> tuple[Any, Hashable | None]:
        """Return one page of a listing, and the cursor of the next page."""
        listing = self._client.list_blobs(
            self._bucket,
            prefix=start,
            delimiter=delimiter,
            page_token=cursor,
            page_size=1000,
            fields=fields,
            **more,
            **self._one_try,
        )
        return next(listing.pages), listing.next_page_token or None

    def _download(self, blob: Any, key: str, offset: int, length: int | None) -> bytes:
        end = offset + length - 1 if length else None
        with self._translating("read", key):
            try:
                data: bytes = blob.download_as_bytes(
                    start=offset or (0 if length else None),
                    end=end,
                    raw_download=True,
                    checksum=None,
                    **self._one_try,
                )
            except failures.SDK_ERRORS as error:
                if failures.status_of(error) == 416:  # The object ends before the range starts.
                    return b""
                raise
        if length and len(data) > length:
            raise wrong_range(f"{self.url}/{key}")
        return data

    def _put(self, blob: Any, key: str, data: bytes, if_absent: bool = False) -> None:
        expected = _crc32c(data)
        if self._upload(blob, key, data, expected, if_absent).crc32c != expected:
            # The server was given the checksum, but not every server verifies it.
            self.delete([key])
            raise TransientError(f"cannot write {self.url}/{key}: it was corrupted in transit")

    def _upload(
        self, blob: Any, key: str, data: bytes, crc32c: str, if_absent: bool = False
    ) -> Any:
        blob.crc32c = crc32c
        with self._translating("write", key):
            try:
                blob.upload_from_string(
                    data,
                    content_type=blob.content_type or _ANY_TYPE,
                    checksum=None,
                    if_generation_match=0 if if_absent else None,
                    **self._one_try,
                )
            except failures.SDK_ERRORS as error:
                if failures.is_lost_session(error):
                    raise ConnectionError("the server abandoned the upload") from error
                raise
        return blob

    def _compose(self, blob: Any, key: str, parts: Sequence[str], size: int | None) -> None:
        blob.content_type = blob.content_type or _ANY_TYPE
        with self._translating("write", key):
            blob.compose([self._blob(part) for part in parts], **self._one_try)
        if size not in (None, blob.size):
            self.delete([key])
            raise TransientError(
                f"cannot write {self.url}/{key}: its joined parts have the wrong size"
            )

    def _describe(self, blob: Any) -> ObjectInfo:
        """Describe a blob. Its creation time is used, as a new retention also changes `updated`."""
        modified_ns = _nanoseconds(blob.time_created or blob.updated)
        key = blob.name.removeprefix(self._prefix)
        return ObjectInfo(
            key, blob.size or 0, modified_ns, str(blob.generation), blob.storage_class or ""
        )

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except failures.SDK_ERRORS as cause:
            action = f"{verb} {self.url}/{key}".rstrip("/")
            raise failures.translate(cause, action, about_bucket=verb == "list") from cause


class _Composition(Upload):
    """A multipart upload whose parts are temporary objects, which the server composes."""

    def __init__(self, store: GcsStore, key: str) -> None:
        self._store = store
        self._key = key
        self._folder = f"{PARTS_FOLDER}/{os.urandom(12).hex()}"
        self._parts: dict[str, int] = {}
        """The sizes of the parts that may exist, by key."""
        self._is_composed = False

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        part = f"{self._folder}-{number}"
        self._parts[part] = len(data)
        self._store.with_write_options(WriteOptions()).put(part, bytes(data))
        return part

    def complete(self, receipts: Sequence[str]) -> None:
        if not self._is_composed:
            self._store._compose(
                self._store._new(self._key), self._key, receipts, sum(self._parts.values())
            )
            self._is_composed = True
        self.abort()

    def abort(self) -> None:
        for part in list(self._parts):
            self._store.delete([part])
            del self._parts[part]


def parse_address(address: str) -> tuple[str, str]:
    """Split a GCS address into the bucket and a prefix that is empty or ends in `/`."""
    match = _ADDRESS.fullmatch(address)
    if match is None or not address.isprintable():
        raise LocationError(
            "the GCS location is not valid", "write gs://bucket/prefix or gs:bucket:/prefix"
        )
    prefix = posixpath.normpath("/" + (match[2] or match[4] or "").strip("/")).strip("/")
    return match[1] or match[3], f"{prefix}/" if prefix else ""


def _set_retention(blob: Any, retention: Retention) -> None:
    until = datetime.fromtimestamp(retention.until_ns // 10**9, UTC)
    blob.retention.mode = "Locked" if retention.mode == "compliance" else "Unlocked"
    blob.retention.retain_until_time = until


def _nanoseconds(moment: datetime | None) -> int:
    return int(moment.timestamp() * 1000) * 10**6 if moment else 0


def _crc32c(data: bytes) -> str:
    return base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
