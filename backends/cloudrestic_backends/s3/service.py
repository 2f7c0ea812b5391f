"""Provides the base class of the S3 store: its connection and its error handling."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from botocore.exceptions import ClientError

from cloudrestic_backends.base import Location, Place
from cloudrestic_backends.errors import (
    DeniedError,
    NoBucketError,
    TransientError,
)
from cloudrestic_backends.lifecycle import Lifecycle
from cloudrestic_backends.network.pools import pool_size
from cloudrestic_backends.options import Options
from cloudrestic_backends.s3 import failures, lifecycle_fields
from cloudrestic_backends.s3.address import S3Address, parse_address
from cloudrestic_backends.s3.client import S3Connection
from cloudrestic_backends.s3.encryption import encryption_in

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client


@dataclass
class _ServiceFacts:
    """What has been found out about the service so far. All views of a store share it."""

    was_reached: bool = False
    writes_are_proven: bool = False
    keeps_versions: bool = False
    refused_in_copies: frozenset[str] = frozenset()
    """The optional arguments of a copy that the service does not support."""
    tags_are_md5: bool = True
    encodes_unasked: bool | None = None
    """Whether it percent-encodes listed keys without saying so. None means not yet tested."""


class S3Service(Lifecycle):
    """The connection to one bucket, and the error handling that all its requests share."""

    provider = "s3"
    counts_traffic = True
    _default_connections = 5
    _has_thin_path = False
    """Whether small requests bypass the SDK. Then there may also be many more at once."""

    def __init__(self, location: Location, options: Options) -> None:
        self._address = address = self._parse(location.address)
        self.url = f"s3:{location.address}".rstrip("/")
        self.connections = options.connections(self._default_connections)
        self._bulk = lifecycle_fields.bulk_arguments(options)
        self.bulk_class = self._bulk.get("StorageClass", "")
        self.has_bulk_options = bool(self._bulk)
        self._encryption = encryption_in(options)
        size = pool_size(self.connections, has_thin_path=self._has_thin_path)
        self._connection = S3Connection(
            address, options, location, size, has_thin_path=self._has_thin_path
        )
        self.checksum = self._connection.checksum
        self.place = Place(self._connection.service, address.bucket, address.prefix)
        self._facts = _ServiceFacts()

    def close(self) -> None:
        self._connection.close()

    @property
    def _client(self) -> "S3Client":
        return self._connection.client

    def _parse(self, address: str) -> S3Address:
        return parse_address(address)

    def _object(self, key: str) -> dict[str, Any]:
        place = {"Bucket": self._address.bucket, "Key": self._address.prefix + key}
        return place | {"VersionId": self._version} if self._version else place

    def _head(self, key: str) -> Mapping[str, Any]:
        return self._access("head_object", key)

    def _access(self, method: str, key: str, **request: Any) -> Mapping[str, Any]:
        """Call `get_object` or `head_object`, with the customer's key if the object has one."""
        request |= self._object(key)
        try:
            return self._connection.call(method, request | self._encryption.to_access)
        except ClientError as error:
            if not self._encryption.to_access or failures.status_of(error) != 400:
                raise
            return self._connection.call(method, request)

    def _create_bucket(self, **features: bool) -> None:
        if self._address.is_directory_bucket or self._address.bucket.startswith("arn:"):
            raise NoBucketError(
                f"{self._address.bucket} does not exist",
                "check its name; cloudrestic creates no directory bucket and no access point",
            )
        request: dict[str, Any] = {"Bucket": self._address.bucket, **features}
        if (region := self._client.meta.region_name) not in (None, "us-east-1", "aws-global"):
            request["CreateBucketConfiguration"] = {"LocationConstraint": region}
        try:
            with self._translating("create the bucket of", ""):
                try:
                    self._client.create_bucket(**request)
                except ClientError as error:
                    if failures.code_of(error) != "BucketAlreadyOwnedByYou":
                        raise
        except DeniedError as error:
            raise NoBucketError(
                f"the bucket {self._address.bucket} does not exist, and these credentials may not"
                " create it",
                "check its name, or create it first",
            ) from error

    def _extra_permissions(self, verb: str) -> Sequence[str]:
        """Return the IAM permissions that this request needs beyond the basic ones."""
        needed = {
            "s3:PutObjectRetention": self._write_options.retention
            or verb.startswith("set the retention"),
            "s3:GetObjectRetention": verb.startswith("read the retention"),
            "s3:PutObjectTagging": self._write_options.is_bulk and "Tagging" in self._bulk,
            "s3:RestoreObject": verb == "thaw",
            "s3:ListBucketVersions": "versions" in verb,
            "s3:GetObjectVersion": self._version,
            "s3:GetBucketVersioning": "versioning" in verb,
            "s3:PutObjectTagging and s3:DeleteObjectTagging": verb.startswith("set the tags"),
        }
        return [right for right, is_needed in needed.items() if is_needed]

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        """Translate exceptions into store errors, and reload credentials that have expired."""
        client = self._client
        try:
            yield
        except failures.SDK_ERRORS as cause:
            error = failures.translate(cause, f"{verb} {self.url}/{key}".rstrip("/"))
            if failures.may_be_expiry(cause) and self._connection.renew(client):
                raise TransientError(str(error), error.hint) from cause
            if isinstance(error, DeniedError) and (rights := self._extra_permissions(verb)):
                error.hint += f"; this request also needs {', '.join(rights)}"
            wrong_place = isinstance(error, NoBucketError | TransientError)
            if wrong_place and not self._facts.was_reached and self._address.ambiguity_hint:
                error.hint += f"; {self._address.ambiguity_hint}"
            raise error from cause
        self._facts.was_reached = True
