"""Implements the store on S3.

It needs permissions on objects, and only ListBucket on the bucket.
"""

import base64
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import unquote_plus

from botocore.exceptions import ClientError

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
    StoreError,
    TransientError,
)
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore
from cloudrestic_backends.s3 import failures, lifecycle_fields
from cloudrestic_backends.s3.checksums import checksum_arguments
from cloudrestic_backends.s3.lifecycle import S3Lifecycle
from cloudrestic_backends.s3.responses import describe, read_body
from cloudrestic_backends.s3.upload import S3Upload

_MIB = 1 << 20
_DELETE_BATCH = 1000
_READ_BACK = 64 << 10


class S3Store(S3Lifecycle, MultipartStore, PagedStore):
    """A store under a prefix of an S3 bucket. An object's version is its ETag."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.may_stripe = not options.has("connections")
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=5 * _MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=5 * _MIB)
        self._list_v1 = options.flag("list-objects-v1")
        self.listing_hint = (
            f"try the store option s3.list-objects-v1={str(not self._list_v1).lower()}"
        )
        checksum = options.choice("checksum", ["auto", "sha256", "md5"])
        goes_whole = options.has("multipart-threshold") or checksum == "sha256"
        self.stripe_size = 0 if goes_whole else 5 * _MIB
        self._encryption = _encryption_arguments(options)
        super().__init__(location, options)
        self.checksum = checksum if checksum != "auto" else "sha256" if self._is_aws else "md5"

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        request = self._new(key) | checksum_arguments(self.checksum, data, sha256)
        with self._translating("write", key):
            if not (if_absent and self._put_conditionally(request, data)):
                self._client.put_object(Body=data, **request)
        if (
            not self._facts.writes_are_proven
            and request.get("StorageClass") not in lifecycle_fields.ARCHIVES
        ):
            self._read_back(key, data)

    def put_copy(self, key: str, data: bytes, sha256: bytes, version: str) -> None:
        """Upload with the source's ETag as Content-MD5, if the ETag looks like an MD5.

        Computing the MD5 takes longer than the rest of the upload. If the ETag is not the MD5, the
        server refuses the upload, and it is repeated with a computed checksum.
        """
        could_be_md5 = self._facts.tags_are_md5 and re.fullmatch("[0-9a-f]{32}", version)
        if could_be_md5 and self.checksum == "md5" and self._facts.writes_are_proven:
            md5 = base64.b64encode(bytes.fromhex(version)).decode()
            with self._translating("write", key):
                try:
                    self._client.put_object(Body=data, ContentMD5=md5, **self._new(key))
                    return
                except ClientError as error:
                    if failures.status_of(error) != 400:
                        raise
                    self._facts.tags_are_md5 = False
        self.put(key, data, sha256=sha256)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        request = self._object(key)
        if offset or length:
            request["Range"] = f"bytes={offset}-{offset + length - 1 if length else ''}"
        with self._translating("read", key):
            try:
                response = self._client.get_object(**request)
            except ClientError as error:
                if failures.status_of(error) == 416:  # The object ends before the range starts.
                    return b""
                raise
            with response["Body"]:
                return read_body(response, offset, length, f"{self.url}/{key}")

    def stat(self, key: str) -> ObjectInfo:
        with self._translating("read", key):
            head = self._client.head_object(**self._object(key))
        return describe(key, head.get("ContentLength", 0), head)

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        root = self._address.prefix
        with self._translating("list", prefix):
            page, cursor = self._page(prefix, cursor)
            objects = [
                describe(item["Key"].removeprefix(root), item["Size"], item)
                for item in page.get("Contents", [])
                if item["Key"].startswith(root + prefix) and not item["Key"].endswith("/")
            ]
        return Page(objects, cursor)

    def delete(self, keys: Sequence[str]) -> None:
        if len(keys) == 1:
            with suppress(NotFoundError), self._translating("delete", keys[0]):
                self._client.delete_object(**self._object(keys[0]))
            return
        for start in range(0, len(keys), _DELETE_BATCH):
            self._delete_batch(keys[start : start + _DELETE_BATCH])

    def create(self, folders: Sequence[str]) -> None:
        try:
            next(self.list(folders[0] + "/" if folders else ""), None)
        except NoBucketError:
            self._create_bucket()

    def begin_upload(self, key: str) -> Upload:
        with self._translating("write", key):
            id = self._client.create_multipart_upload(**self._new(key))["UploadId"]
        return S3Upload(self, key, id)

    def can_copy_from(self, source: Store) -> bool:
        return isinstance(source, S3Store) and source._service == self._service

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        assert isinstance(source, S3Store)
        request = self._new(key) | {"CopySource": source._object(source_key)}
        if "Tagging" in request:
            request["TaggingDirective"] = "REPLACE"
        with self._translating("copy to", key):
            result = self._copy(request)["CopyObjectResult"]
            if "ETag" not in result:  # Otherwise any XML with status 200 would count as success.
                raise KeyError("ETag")
            digest = result.get("ChecksumSHA256", "")
            # A digest with a dash is a digest of the parts' digests.
            return Copied(base64.b64decode(digest) if digest and "-" not in digest else None)

    def unfinished_uploads(self, prefix: str) -> Iterator[Unfinished]:
        root = self._address.prefix
        request: dict[str, Any] = {"Bucket": self._address.bucket, "Prefix": root + prefix}
        cursors = set()
        while True:
            with self._translating("list the uploads to", prefix):
                page = self._client.list_multipart_uploads(**request)
                uploads = [(item["Key"], item["UploadId"]) for item in page.get("Uploads", [])]
            for key, id in uploads:
                if key.startswith(root + prefix) and key != root:
                    yield Unfinished(key.removeprefix(root), id)
            if not page.get("IsTruncated"):
                return
            cursor = page.get("NextKeyMarker", ""), page.get("NextUploadIdMarker", "")
            if cursor in cursors:
                raise self.stuck_listing(prefix)
            cursors.add(cursor)
            request["KeyMarker"], request["UploadIdMarker"] = cursor

    def abort_upload(self, upload: Unfinished) -> None:
        S3Upload(self, upload.key, upload.id).abort()

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        def put(algorithm: str, key: str, data: bytes) -> None:
            wrong = checksum_arguments(algorithm, data + b"!", None)
            with self._translating("write", key):
                self._client.put_object(Body=data, **self._object(key), **self._encryption, **wrong)

        return {algorithm: partial(put, algorithm) for algorithm in ("md5", "sha256")}

    def _page(
        self, prefix: str, cursor: Hashable | None, **request: Any
    ) -> tuple[Mapping[str, Any], Hashable | None]:
        """Return one page of a listing, and the cursor of the next page."""
        request |= {"Bucket": self._address.bucket, "Prefix": self._address.prefix + prefix}
        if cursor is not None:
            request["Marker" if self._list_v1 else "ContinuationToken"] = cursor
        send: Callable[..., Mapping[str, Any]]
        send = self._client.list_objects if self._list_v1 else self._client.list_objects_v2
        page = send(**request)
        items = page.get("Contents", [])
        if not items and "IsTruncated" not in page and "Name" not in page:
            raise KeyError("ListBucketResult")
        if "EncodingType" not in page and self._encodes_unasked(send, page):
            for holder, field in _listed_names(page):
                holder[field] = unquote_plus(holder[field])
        if not page.get("IsTruncated"):
            return page, None
        last_key = items[-1]["Key"] if items and self._list_v1 else None
        if token := page.get("NextContinuationToken") or page.get("NextMarker") or last_key:
            return page, token
        raise self.stuck_listing(prefix)

    def _encodes_unasked(
        self, send: Callable[..., Mapping[str, Any]], page: Mapping[str, Any]
    ) -> bool:
        """Return whether the service percent-encodes listed keys without saying so.

        The test lists the decoded form of a name. If that returns the encoded name, which does not
        start with the requested prefix, then the service encodes.
        """
        names = (holder[field] for holder, field in _listed_names(page))
        if self._facts.encodes_unasked is None and (
            name := next((name for name in names if not name.startswith(unquote_plus(name))), None)
        ):
            proof = send(Bucket=self._address.bucket, Prefix=unquote_plus(name), MaxKeys=10)
            keys = (item["Key"] for item in proof.get("Contents", []))
            self._facts.encodes_unasked = any(key.startswith(name) for key in keys)
        return bool(self._facts.encodes_unasked)

    def _new(self, key: str) -> dict[str, Any]:
        """Return the request arguments for writing a new object."""
        return (
            self._object(key)
            | self._encryption
            | lifecycle_fields.write_arguments(self._write_options, self._bulk)
        )

    def _put_conditionally(self, request: Mapping[str, Any], data: bytes) -> bool:
        """Write only if the key is absent. Return False if the service does not support that."""
        try:
            self._client.put_object(Body=data, IfNoneMatch="*", **request)
        except ClientError as error:
            if failures.status_of(error) == 501 or failures.code_of(error) == "NotImplemented":
                return False
            raise
        return True

    def _copy(self, request: Mapping[str, Any]) -> Mapping[str, Any]:
        """Copy on the server, and request the copy's SHA-256 if the service supports that."""
        if self._facts.asks_for_sha256:
            try:
                return self._client.copy_object(ChecksumAlgorithm="SHA256", **request)
            except ClientError as error:
                if failures.status_of(error) not in (400, 501) or failures.may_be_expiry(error):
                    raise
        answer = self._client.copy_object(**request)
        self._facts.asks_for_sha256 = False
        return answer

    def _read_back(self, key: str, data: bytes) -> None:
        """Verify a write by reading its start back.

        Some services accept an upload but store something else, such as its HTTP framing.
        """
        try:
            stored = self.get(key, 0, _READ_BACK)
        except (NotFoundError, DeniedError, TransientError):
            return  # This proves nothing, so the next write is checked instead.
        if stored != data[:_READ_BACK]:
            with suppress(StoreError):
                self.delete([key])
            raise StoreError(
                f"cannot write {self.url}/{key}: the server stored different bytes than were sent",
                "this service, or a proxy in front of it, is not safe for backups",
            )
        self._facts.writes_are_proven = True

    def _delete_batch(self, keys: Sequence[str]) -> None:
        with self._translating("delete from", ""):
            response = self._client.delete_objects(
                Bucket=self._address.bucket,
                Delete={
                    "Objects": [{"Key": self._address.prefix + k} for k in keys],
                    "Quiet": True,
                },
            )
        for failure in response.get("Errors", []):  # These come with status 200.
            if (code := failure.get("Code", "")) != "NoSuchKey":
                key = failure.get("Key", "").removeprefix(self._address.prefix)
                action = f"delete {self.url}/{key}"
                raise failures.refusal(action, 200, code, failure.get("Message", ""))


def _listed_names(page: Any) -> Iterator[tuple[dict[str, str], str]]:
    """Yield the mapping and the field name of each key or prefix in a listing."""
    yield from ((item, "Key") for item in page.get("Contents", []))
    yield from ((folder, "Prefix") for folder in page.get("CommonPrefixes", []))
    if "NextMarker" in page:
        yield page, "NextMarker"


def _encryption_arguments(options: Options) -> dict[str, Any]:
    """Return the arguments for server-side encryption, which some bucket policies require.

    It is applied on top of the repository's own encryption.
    """
    mode = options.choice("sse", ["none", "AES256", "aws:kms", "aws:kms:dsse"])
    if key := options.text("sse-kms-key-id"):
        if mode == "AES256":
            raise LocationError("s3.sse=AES256 takes no KMS key", "set s3.sse=aws:kms")
        return {"ServerSideEncryption": "aws:kms" if mode == "none" else mode, "SSEKMSKeyId": key}
    return {} if mode == "none" else {"ServerSideEncryption": mode}
