"""Provides the base class of the GCS store: its connection and its single requests."""

import base64
import posixpath
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import Any

import google_crc32c

from cloudrestic_backends.base import Location, ObjectInfo, Place
from cloudrestic_backends.errors import DeniedError, LocationError, NotFoundError, TransientError
from cloudrestic_backends.gcs import failures
from cloudrestic_backends.gcs.client import connect
from cloudrestic_backends.lifecycle import Lifecycle
from cloudrestic_backends.network.ranges import wrong_range
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore

ANY_TYPE = "application/octet-stream"
FIELDS = "items(name,size,updated,generation,storageClass,timeCreated,timeDeleted),nextPageToken"

_ADDRESS = re.compile(r"//([\w.-]+)(?:/(.*))?|([\w.-]+):(.*)", re.ASCII)


class GcsService(PagedStore, Lifecycle):
    """The connection to one bucket, and the requests that the store and its uploads share."""

    provider = "gs"
    counts_traffic = True
    checksum = "crc32c"
    _default_connections = 5

    def __init__(self, location: Location, options: Options) -> None:
        name, self._prefix = self._parse(location.address)
        self.url = f"gs://{name}/{self._prefix}".removesuffix("/")
        self.connections = options.connections(self._default_connections)
        self._user_project = options.text("user-project")
        self._cleanup = ExitStack()
        self._client = connect(options, location, self.connections, self._cleanup)
        try:
            self._bucket = self._client.bucket(name, self._user_project)
        except ValueError as error:
            raise LocationError(f"{name!r} is not a valid bucket name", str(error)) from error
        self.place = Place(self._client.api_endpoint, name, self._prefix)
        self._one_try = {"timeout": location.transport.stuck_timeout, "retry": None}

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        start = self._prefix + prefix
        with self._translating("list", prefix):
            page, cursor = self._page(start, cursor, FIELDS)
            blobs = (b for b in page if b.name.startswith(start) and not b.name.endswith("/"))
            return Page(list(map(self._describe, blobs)), cursor)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._translating("delete", key):
                self._blob(key).delete(**self._one_try)

    def close(self) -> None:
        self._cleanup.close()

    def _blob(self, key: str) -> Any:
        return self._bucket.blob(self._prefix + key, generation=int(self._version or 0) or None)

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
        expected = crc32c_of(data)
        self._upload(blob, key, data, expected, if_absent)
        # The server was given the checksum, but not every server verifies it, or reports its own.
        if blob.crc32c != expected and (blob.crc32c or blob.size != len(data)):
            self.delete([key])
            raise TransientError(f"cannot write {self.url}/{key}: it was corrupted in transit")

    def _upload(
        self, blob: Any, key: str, data: bytes, crc32c: str, if_absent: bool = False
    ) -> None:
        blob.crc32c = crc32c
        with self._translating("write", key):
            try:
                blob.upload_from_string(
                    data,
                    content_type=_as_header(blob.content_type),
                    checksum=None,
                    if_generation_match=0 if if_absent else None,
                    **self._one_try,
                )
            except failures.SDK_ERRORS as error:
                if failures.is_lost_session(error):
                    raise ConnectionError("the server abandoned the upload") from error
                raise

    def _compose(self, blob: Any, key: str, parts: Sequence[str]) -> None:
        blob.content_type = blob.content_type or ANY_TYPE
        with self._translating("write", key):
            blob.compose(list(map(self._blob, parts)), delete_source_objects=True, **self._one_try)

    def _version_of(self, blob: Any) -> str:
        return str(blob.generation)

    def _describe(self, blob: Any) -> ObjectInfo:
        """Describe a blob. Its creation time is used, as a hold or a class also moves `updated`."""
        modified_ns = nanoseconds(blob.time_created or blob.updated)
        key = blob.name.removeprefix(self._prefix)
        version, storage_class = self._version_of(blob), blob.storage_class or ""
        return ObjectInfo(key, blob.size or 0, modified_ns, version, storage_class)

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except failures.SDK_ERRORS as cause:
            action = f"{verb} {self.url}/{key}".rstrip("/")
            error = failures.translate(cause, action, about_bucket=verb == "list")
            needs_retention = self._write_options.retention or verb.startswith("set the retention")
            if isinstance(error, DeniedError) and needs_retention:
                error.hint += "; this request also needs storage.objects.setRetention"
            raise error from cause


def parse_address(address: str) -> tuple[str, str]:
    """Split a GCS address into the bucket and a prefix that is empty or ends in `/`."""
    match = _ADDRESS.fullmatch(address)
    if match is None or not address.isprintable():
        raise LocationError(
            "the GCS location is not valid", "write gs://bucket/prefix or gs:bucket:/prefix"
        )
    prefix = posixpath.normpath("/" + (match[2] or match[4] or "").strip("/")).strip("/")
    return match[1] or match[3], f"{prefix}/" if prefix else ""


def _as_header(content_type: str | None) -> str:
    """Return a content type that fits a header. The object's own is in the request's JSON."""
    return content_type if content_type and re.fullmatch("[!-~][ -~]*", content_type) else ANY_TYPE


def nanoseconds(moment: datetime | None) -> int:
    return int(moment.timestamp() * 1000) * 10**6 if moment else 0


def crc32c_of(data: bytes) -> str:
    return base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
