"""Provides the base class of the GCS store: its connection and its single requests."""

import base64
import posixpath
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import google_crc32c

from cloudrestic_backends.base import Location, ObjectInfo, Place
from cloudrestic_backends.errors import DeniedError, LocationError, NotFoundError, TransientError
from cloudrestic_backends.gcs import failures
from cloudrestic_backends.gcs.client import connect
from cloudrestic_backends.gcs.resources import (
    Resource,
    generation_in,
    nanoseconds,
    resource_of,
    time_in,
)
from cloudrestic_backends.gcs.thin import Download, ThinPath
from cloudrestic_backends.lifecycle import Lifecycle
from cloudrestic_backends.network.pools import pool_size
from cloudrestic_backends.network.ranges import wrong_range
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore

ANY_TYPE = "application/octet-stream"
FIELDS = "items(name,size,updated,generation,storageClass,timeCreated,timeDeleted),nextPageToken"

_PAGE_SIZE = 1000
_ADDRESS = re.compile(r"//([\w.-]+)(?:/(.*))?|([\w.-]+):(.*)", re.ASCII)


class GcsService(PagedStore, Lifecycle):
    """The connection to one bucket, and the requests that the store and its uploads share."""

    provider = "gs"
    counts_traffic = True
    checksum = "crc32c"
    _default_connections = 5
    _has_thin_path = False
    """Whether small requests bypass the library. Then there may also be many more at once."""

    def __init__(self, location: Location, options: Options) -> None:
        name, self._prefix = self._parse(location.address)
        self.url = f"gs://{name}/{self._prefix}".removesuffix("/")
        self.connections = options.connections(self._default_connections)
        self._user_project = options.text("user-project")
        self._cleanup = ExitStack()
        size = pool_size(self.connections, has_thin_path=self._has_thin_path)
        connection = connect(options, location, size, self._cleanup)
        self._client = connection.client
        try:
            self._bucket = self._client.bucket(name, self._user_project)
        except ValueError as error:
            raise LocationError(f"{name!r} is not a valid bucket name", str(error)) from error
        self.place = Place(self._client.api_endpoint, name, self._prefix)
        self._one_try = {"timeout": location.transport.stuck_timeout, "retry": None}
        self._thin = ThinPath(
            connection, self._bucket, location.transport, is_wanted=self._has_thin_path
        )
        self._cleanup.callback(self._thin.close)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        with self._translating("list", prefix):
            page, _, cursor = self._page(self._prefix + prefix, cursor, FIELDS)
            return Page([self._describe(o) for o in page if not o["name"].endswith("/")], cursor)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._translating("delete", key):
                self._blob(key).delete(**self._one_try)

    def close(self) -> None:
        self._cleanup.close()

    @property
    def _generation(self) -> int | None:
        return int(self._version or 0) or None

    def _blob(self, key: str) -> Any:
        return self._bucket.blob(self._prefix + key, generation=self._generation)

    def _parse(self, address: str) -> tuple[str, str]:
        return parse_address(address)

    def _page(
        self,
        start: str,
        cursor: Hashable | None,
        fields: str,
        delimiter: str | None = None,
        *,
        start_offset: str | None = None,
        versions: str | None = None,
    ) -> tuple[list[Resource], Sequence[str], Hashable | None]:
        """Return a page's objects that begin with `start`, its folders, and the next cursor."""

        def by_library() -> Resource:
            listing = self._client.list_blobs(
                self._bucket,
                page_token=cursor,
                page_size=_PAGE_SIZE,
                start_offset=start_offset,
                **query,
                **self._one_try,
            )
            page = next(listing.pages)
            items, token = list(map(resource_of, page)), listing.next_page_token
            return {"items": items, "prefixes": page.prefixes, "nextPageToken": token}

        query = {"prefix": start, "delimiter": delimiter, "fields": fields, "versions": versions}
        paging = {"pageToken": cursor, "maxResults": _PAGE_SIZE, "startOffset": start_offset}
        page = self._thin.list(query | paging, by_library)
        objects = [each for each in page.get("items", ()) if each["name"].startswith(start)]
        return objects, page.get("prefixes", ()), page.get("nextPageToken") or None

    def _resource(self, key: str) -> Resource:
        """Ask for an object's resource. The caller translates the errors."""

        def by_library() -> Resource:
            (blob := self._blob(key)).reload(**self._one_try)
            return resource_of(blob)

        return self._thin.describe(self._prefix + key, self._generation, by_library)

    def _download(
        self, key: str, generation: int | None, offset: int, length: int | None
    ) -> Download:
        def by_library() -> Download:
            blob = self._bucket.blob(name, generation=generation)
            try:
                data: bytes = blob.download_as_bytes(
                    start=offset or (0 if length else None),
                    end=offset + length - 1 if length else None,
                    raw_download=True,
                    checksum=None,
                    **self._one_try,
                )
            except failures.SDK_ERRORS as error:
                if failures.status_of(error) == 416:  # The object ends before the range starts.
                    return Download(b"", generation)
                raise
            return Download(data, blob.generation, blob.content_encoding)

        name = self._prefix + key
        with self._translating("read", key):
            download = self._thin.download(name, generation, offset, length, by_library)
        if length and len(download.data) > length:
            raise wrong_range(f"{self.url}/{key}")
        return download

    def _put(self, blob: Any, key: str, data: bytes, if_absent: bool = False) -> Resource:
        """Write an object with the properties of `blob`, and return its resource."""
        expected = crc32c_of(data)
        stored = self._upload(blob, key, data, expected, if_absent)
        # The server was given the checksum, but not every server verifies it, or reports its own.
        crc32c = stored.get("crc32c")
        if crc32c != expected and (crc32c or str(stored.get("size")) != str(len(data))):
            self.delete([key])
            raise TransientError(f"cannot write {self.url}/{key}: it was corrupted in transit")
        return stored

    def _upload(
        self, blob: Any, key: str, data: bytes, crc32c: str, if_absent: bool = False
    ) -> Resource:
        def by_library() -> Resource:
            try:
                blob.upload_from_string(
                    data,
                    content_type=content_type,
                    checksum=None,
                    if_generation_match=0 if if_absent else None,
                    **self._one_try,
                )
            except failures.SDK_ERRORS as error:
                if failures.is_lost_session(error):
                    raise ConnectionError("the server abandoned the upload") from error
                raise
            return resource_of(blob)

        blob.crc32c, content_type = crc32c, _as_header(blob.content_type)
        with self._translating("write", key):
            if if_absent:
                return by_library()
            return self._thin.upload(resource_of(blob), data, content_type, by_library)

    def _compose(self, blob: Any, key: str, parts: Sequence[str]) -> None:
        blob.content_type = blob.content_type or ANY_TYPE
        with self._translating("write", key):
            blob.compose(list(map(self._blob, parts)), delete_source_objects=True, **self._one_try)

    def _version_of(self, generation: int | None) -> str:
        return str(generation)

    def _describe(self, resource: Resource) -> ObjectInfo:
        """Describe an object. Its creation time is used, as a hold or a class moves `updated`."""
        return ObjectInfo(
            resource["name"].removeprefix(self._prefix),
            int(resource.get("size") or 0),
            nanoseconds(time_in(resource, "timeCreated") or time_in(resource, "updated")),
            self._version_of(generation_in(resource)),
            resource.get("storageClass") or "",
        )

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


def crc32c_of(data: bytes) -> str:
    return base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
