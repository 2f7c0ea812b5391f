"""The GCS store. It needs rights on objects alone."""

import base64
import os
import posixpath
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import google_crc32c

from cloudrestic_backends.base import (
    Copied,
    Location,
    MultipartStore,
    ObjectInfo,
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
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore
from cloudrestic_backends.ranges import wrong_range

PARTS_FOLDER = "cloudrestic/uploads"

_MIB = 1 << 20
_ADDRESS = re.compile(r"//([\w.-]+)(?:/(.*))?|([\w.-]+):(.*)", re.ASCII)


class GcsStore(MultipartStore, PagedStore):
    checksum = "crc32c"
    max_parts = 32  # What one compose request takes.

    def __init__(self, location: Location) -> None:
        name, self._prefix = parse_address(location.address)
        self.url = f"gs://{name}/{self._prefix}".rstrip("/")
        options = Options(location)
        self.connections = options.connections(5)
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=_MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=_MIB)
        self._region = options.text("region") or "us"
        self._cleanup = ExitStack()
        self._client = connect(options, location.transport, self.connections, self._cleanup)
        try:
            self._bucket = self._client.bucket(name)
        except ValueError as error:
            raise LocationError(f"{name!r} is not the name of a bucket", str(error)) from error
        self._once = {"timeout": location.transport.stuck_timeout, "retry": None}

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        expected = _crc32c(data)
        if self._upload(key, data, expected, if_absent).crc32c != expected:
            # The server was given the checksum, but not every one looks at it.
            self.delete([key])
            raise TransientError(f"cannot write {self.url}/{key}: it was altered on the way")

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        end = offset + length - 1 if length else None
        with self._explaining("read", key):
            try:
                data: bytes = self._blob(key).download_as_bytes(
                    start=offset or (0 if length else None),
                    end=end,
                    raw_download=True,
                    checksum=None,
                    **self._once,
                )
            except failures.SDK_ERRORS as error:
                if failures.status_of(error) == 416:  # The object ends before the range starts.
                    return b""
                raise
        if length and len(data) > length:
            raise wrong_range(f"{self.url}/{key}")
        return data

    def stat(self, key: str) -> ObjectInfo:
        blob = self._blob(key)
        with self._explaining("read", key):
            blob.reload(**self._once)
            return self._describe(blob)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        start = self._prefix + prefix
        with self._explaining("list", prefix):
            listing = self._client.list_blobs(
                self._bucket,
                prefix=start,
                page_token=cursor,
                page_size=1000,
                fields="items(name,size,updated,generation),nextPageToken",
                **self._once,
            )
            blobs = (b for b in next(listing.pages) if b.name.startswith(start))
            objects = [self._describe(blob) for blob in blobs if not blob.name.endswith("/")]
            return Page(objects, listing.next_page_token or None)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError), self._explaining("delete", key):
                self._blob(key).delete(**self._once)

    def create(self, folders: Sequence[str]) -> None:
        try:
            self.list_page(f"{folders[0]}/" if folders else "", None)
        except NoBucketError as missing:
            missing.hint = "check its name; to have it created, set GOOGLE_PROJECT_ID"
            if self._client.project:
                with suppress(DeniedError), self._explaining("create the bucket of", ""):
                    self._client.create_bucket(self._bucket, location=self._region, **self._once)
                    return
                missing.hint = "check its name, or create it first: these credentials may not"
            raise

    def begin_upload(self, key: str) -> Upload:
        return _Composition(self, key)

    def can_copy_from(self, source: Store) -> bool:
        return (
            isinstance(source, GcsStore)
            and source._client.api_endpoint == self._client.api_endpoint
        )

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        assert isinstance(source, GcsStore)
        blob, token = self._blob(key), None
        with self._explaining("copy to", key):
            # Between locations or storage classes it takes several requests.
            while token := blob.rewrite(source._blob(source_key), token, **self._once)[0]:
                continue
        return Copied()

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        parts = (info.key for info in self.list(f"{PARTS_FOLDER}/"))
        return (Unfinished("", part.rpartition("-")[0]) for part in parts)

    def abort_upload(self, upload: Unfinished) -> None:
        parts = (info.key for info in self.list(f"{PARTS_FOLDER}/"))
        self.delete([part for part in parts if part.rpartition("-")[0] == upload.id])

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        return {"crc32c": lambda key, data: self._upload(key, data, _crc32c(data + b"!"), False)}

    def close(self) -> None:
        self._cleanup.close()

    def _blob(self, key: str) -> Any:
        return self._bucket.blob(self._prefix + key)

    def _upload(self, key: str, data: bytes, crc32c: str, if_absent: bool) -> Any:
        blob = self._blob(key)
        blob.crc32c = crc32c
        with self._explaining("write", key):
            try:
                blob.upload_from_string(
                    data,
                    content_type="application/octet-stream",
                    checksum=None,
                    if_generation_match=0 if if_absent else None,
                    **self._once,
                )
            except failures.SDK_ERRORS as error:
                if failures.is_lost_session(error):
                    raise ConnectionError("the server gave the upload up") from error
                raise
        return blob

    def _compose(self, key: str, parts: Sequence[str], size: int) -> None:
        blob = self._blob(key)
        blob.content_type = "application/octet-stream"
        with self._explaining("write", key):
            blob.compose([self._blob(part) for part in parts], **self._once)
        if blob.size != size:
            self.delete([key])
            raise TransientError(f"cannot write {self.url}/{key}: its parts did not add up")

    def _describe(self, blob: Any) -> ObjectInfo:
        modified_ns = int(blob.updated.timestamp() * 1000) * 10**6 if blob.updated else 0
        key = blob.name.removeprefix(self._prefix)
        return ObjectInfo(key, blob.size or 0, modified_ns, str(blob.generation))

    @contextmanager
    def _explaining(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except failures.SDK_ERRORS as cause:
            action = f"{verb} {self.url}/{key}".rstrip("/")
            raise failures.translate(cause, action, about_bucket=verb == "list") from cause


class _Composition(Upload):
    """Parts are objects of their own, which the server joins."""

    def __init__(self, store: GcsStore, key: str) -> None:
        self._store = store
        self._key = key
        self._folder = f"{PARTS_FOLDER}/{os.urandom(12).hex()}"
        self._parts: dict[str, int] = {}
        """The sizes of those that may exist."""
        self._is_composed = False

    def put_part(self, number: int, data: bytes) -> str:
        part = f"{self._folder}-{number}"
        self._parts[part] = len(data)
        self._store.put(part, data)
        return part

    def complete(self, receipts: Sequence[str]) -> None:
        if not self._is_composed:
            self._store._compose(self._key, receipts, sum(self._parts.values()))
            self._is_composed = True
        self.abort()

    def abort(self) -> None:
        for part in list(self._parts):
            self._store.delete([part])
            del self._parts[part]


def parse_address(address: str) -> tuple[str, str]:
    """The bucket, and a prefix that is empty or ends in `/`."""
    match = _ADDRESS.fullmatch(address)
    if match is None or not address.isprintable():
        raise LocationError(
            "the GCS location is not valid", "write gs://bucket/prefix or gs:bucket:/prefix"
        )
    prefix = posixpath.normpath("/" + (match[2] or match[4] or "").strip("/")).strip("/")
    return match[1] or match[3], f"{prefix}/" if prefix else ""


def _crc32c(data: bytes) -> str:
    return base64.b64encode(google_crc32c.value(data).to_bytes(4)).decode()
