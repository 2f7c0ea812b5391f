"""Implements the store on S3.

It needs permissions on objects, and only ListBucket on the bucket.
"""

import base64
import re
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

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
    ConflictError,
    DeniedError,
    NoBucketError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.options import Options
from cloudrestic_backends.s3 import failures, lifecycle_fields
from cloudrestic_backends.s3.checksums import checksum_arguments
from cloudrestic_backends.s3.lifecycle import S3Lifecycle
from cloudrestic_backends.s3.listing import S3Listing
from cloudrestic_backends.s3.odd_replies import fits_xml
from cloudrestic_backends.s3.responses import describe, read_body, read_pieces
from cloudrestic_backends.s3.upload import S3Upload, create_upload
from cloudrestic_backends.streaming import StreamingStore

_MIB = 1 << 20
_DELETE_BATCH = 1000
_READ_BACK = 64 << 10


class S3Store(S3Listing, S3Lifecycle, MultipartStore, StreamingStore):
    """A store under a prefix of an S3 bucket. An object's version is its ETag."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.may_stripe = not options.has("connections")
        self.multipart_threshold = options.size("multipart-threshold", 32 * _MIB, least=5 * _MIB)
        self.part_size = options.size("part-size", 8 * _MIB, least=5 * _MIB)
        super().__init__(location, options)

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        request = self._new(key) | checksum_arguments(self.checksum, data, sha256)
        with self._translating("write", key):
            answer = self._put_if_absent(key, request, data) if if_absent else None
            answer = answer or self._connection.call("put_object", request | {"Body": data})
        self._facts.keeps_versions = answer.get("VersionId", "null") != "null"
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
        with self._translating("read", key):
            if (response := self._get_range(key, offset, length)) is None:
                return b""
            with response["Body"]:
                return read_body(response, offset, length, f"{self.url}/{key}")

    def stream(self, key: str, offset: int, sizes: Sequence[int]) -> Generator[bytes, None, None]:
        with self._translating("read", key):
            if (response := self._get_range(key, offset, sum(sizes))) is None:
                yield from [b""] * len(sizes)
                return
            with response["Body"]:
                yield from read_pieces(response, offset, sizes, f"{self.url}/{key}")

    def stat(self, key: str) -> ObjectInfo:
        with self._translating("read", key):
            head = self._head(key)
        if "ContentLength" not in head:
            return self._as_listed(key)
        return describe(key, head["ContentLength"], head)

    def delete(self, keys: Sequence[str]) -> None:
        """Delete in batches. A key that the XML of a batch could alter gets its own request."""
        root, batched = self._address.prefix, []
        for key in keys:
            if len(keys) > 1 and fits_xml(root + key):
                batched.append(key)
            else:
                with suppress(NotFoundError), self._translating("delete", key):
                    self._client.delete_object(**self._object(key))
        for start in range(0, len(batched), _DELETE_BATCH):
            self._delete_batch(batched[start : start + _DELETE_BATCH])

    def create(self, folders: Sequence[str]) -> None:
        try:
            next(self.list(folders[0] + "/" if folders else ""), None)
        except NoBucketError:
            self._create_bucket()

    def begin_upload(self, key: str) -> Upload:
        return S3Upload(self, key, create_upload(self, key, self._new(key)))

    def can_copy_from(self, source: Store) -> bool:
        return (
            isinstance(source, S3Store) and source._connection.service == self._connection.service
        )

    def copy_from(self, source: Store, source_key: str, key: str) -> Copied:
        assert isinstance(source, S3Store)
        request = self._new(key) | {"CopySource": source._object(source_key)}
        request |= {f"CopySource{name}": v for name, v in source._encryption.to_access.items()}
        if source._connection.requester_pays:
            request["RequestPayer"] = "requester"
        optional = {"ChecksumAlgorithm": "SHA256"}
        if "Tagging" in request:
            request["TaggingDirective"] = "REPLACE"
        elif source.place != self.place:  # The source's tags would match the wrong lifecycle rules.
            optional["TaggingDirective"] = "REPLACE"
        with self._translating("copy to", key):
            result = self._copy(request, optional)["CopyObjectResult"]
            if "ETag" not in result:  # Otherwise any XML with status 200 would count as success.
                raise KeyError("ETag")
            digest = result.get("ChecksumSHA256", "")
            # A digest with a dash is a digest of the parts' digests.
            return Copied(base64.b64decode(digest) if digest and "-" not in digest else None)

    def abort_upload(self, upload: Unfinished) -> None:
        S3Upload(self, upload.key, upload.id).abort()

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        def put(algorithm: str, key: str, data: bytes) -> None:
            wrong = checksum_arguments(algorithm, data + b"!", None)
            with self._translating("write", key):
                request = self._object(key) | self._encryption.to_create | wrong
                self._client.put_object(Body=data, **request)

        return {algorithm: partial(put, algorithm) for algorithm in ("md5", "sha256")}

    def _get_range(self, key: str, offset: int, length: int | None) -> Mapping[str, Any] | None:
        """Request a range. Return None if the object ends before the range starts."""
        request = {}
        if offset or length:
            request["Range"] = f"bytes={offset}-{offset + length - 1 if length else ''}"
        try:
            return self._access("get_object", key, **request)
        except ClientError as error:
            if failures.status_of(error) == 416:
                return None
            raise

    def _new(self, key: str) -> dict[str, Any]:
        """Return the request arguments for writing a new object."""
        return (
            self._object(key)
            | self._encryption.to_create
            | lifecycle_fields.write_arguments(self._write_options, self._bulk)
        )

    def _put_if_absent(
        self, key: str, request: Mapping[str, Any], data: bytes
    ) -> Mapping[str, Any] | None:
        """Write only if the key is absent.

        If the service cannot do that, look for the key instead, and return None without writing.
        """
        try:
            return self._client.put_object(Body=data, IfNoneMatch="*", **request)
        except ClientError as error:
            if failures.status_of(error) != 501 and failures.code_of(error) != "NotImplemented":
                raise
        with suppress(NotFoundError):
            self.stat(key)
            raise ConflictError(f"cannot create {self.url}/{key}: it exists already")
        return None

    def _copy(self, request: Mapping[str, Any], optional: Mapping[str, Any]) -> Mapping[str, Any]:
        """Copy on the server, with those of the `optional` arguments that the service supports."""
        refused = self._facts.refused_in_copies
        while True:
            arguments = {name: value for name, value in optional.items() if name not in refused}
            try:
                answer = self._client.copy_object(**request, **arguments)
            except ClientError as error:
                if (name := _refused_argument(error, arguments)) is None:
                    raise
                refused |= {name}
            else:
                self._facts.refused_in_copies = refused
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


def _refused_argument(error: ClientError, arguments: Mapping[str, Any]) -> str | None:
    """Return the optional argument of a copy that the service has most likely refused, if any."""
    status = failures.status_of(error)
    if status not in (400, 501) or failures.may_be_expiry(error):
        return None
    names_tags = "tagging" in str(error).lower()
    if "ChecksumAlgorithm" in arguments and not names_tags:
        return "ChecksumAlgorithm"
    has_no_tags = names_tags or status == 501
    return "TaggingDirective" if has_no_tags and "TaggingDirective" in arguments else None
