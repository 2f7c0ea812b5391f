"""Accesses an S3 bucket as the source of a backup or the target of a restore."""

import heapq
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime
from functools import lru_cache, partial
from typing import Any

from cloudrestic_backends.attributes import Attributes, overrides_for
from cloudrestic_backends.base import Location, Upload
from cloudrestic_backends.bucket import (
    MOST_CONNECTIONS,
    ChangedError,
    Item,
    Listing,
    Pacing,
    Written,
    as_folder,
    split_bucket,
    transcoded,
)
from cloudrestic_backends.errors import ConflictError, LocationError, StoreError, TransientError
from cloudrestic_backends.options import Options, split_options
from cloudrestic_backends.paging import first_page, follow
from cloudrestic_backends.s3.address import S3Address, parse_address, split_access_point
from cloudrestic_backends.s3.attributes import CODEC, attributes_in, encryption_in, write_arguments
from cloudrestic_backends.s3.checksums import checksum_arguments
from cloudrestic_backends.s3.failures import is_internal_error
from cloudrestic_backends.s3.history import S3History
from cloudrestic_backends.s3.object_settings import S3ObjectSettings
from cloudrestic_backends.s3.request_hooks import ACCEPT_GZIP
from cloudrestic_backends.s3.responses import (
    describe,
    item_of,
    may_be_decompressed,
    read_body,
    size_in,
    version_in,
)
from cloudrestic_backends.s3.store import S3Store
from cloudrestic_backends.s3.upload import S3Upload, create_upload

_FEW = 10
_TRIES_TO_ENCRYPT = 3
_GZIP_KEYS_KEPT = 1000


class S3Bucket(S3Store, S3ObjectSettings, S3History):
    """The user's objects in an S3 bucket. An item's version is its ETag."""

    _default_connections = 16
    _has_thin_path = True

    def __init__(self, location: Location) -> None:
        location, own = split_options(location, "unordered-listings")
        super().__init__(location)
        is_unordered = Options(replace(location, options=own)).flag("unordered-listings")
        self.lists_in_order = not (is_unordered or self._address.is_directory_bucket)
        self.lists_exact_keys = self._connection.is_on_aws
        self.most_connections = 0 if "connections" in location.options else MOST_CONNECTIONS
        if "Tagging" in self._bulk:
            raise LocationError(
                "data-tags applies only to a repository",
                "give it as a store option of the repository",
            )
        self.has_tags = not self._address.is_directory_bucket
        self.hides_tags = self._connection.is_on_aws
        self.service = "aws" if self._connection.is_on_aws else "s3"
        encryption, sse = encryption_in(self._encryption.to_create), location.options.get("sse")
        self.overrides = overrides_for(self.bulk_class, encryption, has_sse=bool(sse))
        self._failures_to_encrypt: int | None = 0
        """How many writes that asked for encryption have failed, or None once one succeeded."""
        self.url = f"s3://{self._address.bucket}/{self._address.prefix}".removesuffix("/")
        self._needs_gzip: set[str] = set()
        """The keys of recent objects that came as stored only when gzip was accepted."""

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        if deep:
            return self._listing(prefix, cursor)
        page = self._listing(prefix, cursor, Delimiter="/")
        is_empty = prefix.endswith("/") and not (cursor or page.items or page.next)
        # A directory bucket lists the folders of unfinished uploads too.
        if is_empty and self._address.is_directory_bucket and any(self.unfinished_uploads(prefix)):
            return Listing([Item(prefix, is_directory=True)], None)
        return page

    def peek(self, start: str) -> Sequence[Item]:
        pages = partial(self._listing, start, Delimiter="/")
        stuck = partial(self.stuck_listing, start)
        if not self._address.is_directory_bucket:
            return first_page(partial(pages, MaxKeys=_FEW), stuck)
        # Its listings have no order, so the key may be on any page of its folder.
        items = follow(pages, stuck)
        return heapq.nsmallest(_FEW, items, key=lambda item: item.key)

    def describe(self, key: str) -> Item:
        with self._translating("read", key):
            head = self._head(key)
        has_all = all(map(head.get, ("ETag", "LastModified"))) and "ContentLength" in head
        if has_all and not may_be_decompressed(head):
            return item_of(
                describe(key, head["ContentLength"], head), attributes_in(head, self.service)
            )
        item = item_of(self._as_listed(key))
        try:  # The headers of a transcoded object are not its own.
            return replace(item, attributes=self.read(item, 0, min(1, item.size))[1])
        except TransientError:
            raise
        except StoreError:
            return item

    def describe_again(self, item: Item) -> Item:
        return replace(self._at(item).describe(item.key), revision=item.revision)

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        """Read without accepting gzip, and if the object does not come as it is stored, with.

        Some services decompress an object unless gzip is accepted, and compress text if it is.
        """
        url, needs_gzip = f"{self.url}/{item.key}", self._needs_gzip
        request = _range_request(item, offset, length)
        for accepts_gzip in (True, False) if item.key in needs_gzip else (False, True):
            version = None
            with suppress(ConflictError), self._translating("read", item.key):
                arguments = request | {ACCEPT_GZIP: accepts_gzip}
                response = self._at(item)._access("get_object", item.key, **arguments)
                version = version_in(response)
                data = _stored_bytes(response, item, offset, length, url, accepts_gzip=accepts_gzip)
                if data is not None:
                    if accepts_gzip and offset + length < item.size:
                        kept = needs_gzip if len(needs_gzip) < _GZIP_KEYS_KEPT else set()
                        self._needs_gzip = kept | {item.key}
                    return data, attributes_in(response, self.service)
            if version not in ("", item.version):
                break
        if version and version == item.version:
            raise transcoded(url)
        raise ChangedError(f"cannot read {url}: it has changed")

    def read_together(
        self, items: Sequence[Item], pacing: Pacing
    ) -> dict[int, tuple[bytes, Attributes]]:
        found, key = {}, self._encryption.to_access

        def take(number: int, response: Mapping[str, Any]) -> bool:
            item = items[number]
            try:
                data = _stored_bytes(response, item, 0, item.size, self.url, accepts_gzip=False)
            except StoreError:
                return False
            if data is not None:
                found[number] = data, attributes_in(response, self.service)
            return data is not None

        calls = [
            None
            if item.revision
            else self._object(item.key) | _range_request(item, 0, item.size) | key
            for item in items
        ]
        if (thin := self._connection.thin) and thin.get_together(calls, take, pacing):
            return found
        return super().read_together(items, pacing)

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        request = self._new_object(key, attributes) | checksum_arguments(self.checksum, data, None)
        with self._encrypting(key, request), self._translating("write", key):
            answer = self._connection.call("put_object", request | {"Body": data})
        return Written(version_in(answer), _time_of(answer))

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        with self._encrypting(key, request := self._new_object(key, attributes)):
            return create_upload(self, key, request)

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return S3Upload(self, key, id)

    def as_stored(self, attributes: Attributes) -> Attributes:
        return CODEC.comparable(attributes)

    def _listing(self, prefix: str, cursor: Hashable | None, **request: Any) -> Listing:
        start, cut = self._address.prefix + prefix, len(self._address.prefix)
        with self._translating("list", prefix):
            page, cursor = self._page(prefix, cursor, **request)
            items = [
                item_of(describe(key[cut:], entry["Size"], entry))
                for entry in page.get("Contents", [])
                if (key := entry["Key"]).startswith(start)
            ]
            folders = (folder["Prefix"] for folder in page.get("CommonPrefixes", []))
            items += [Item(folder[cut:]) for folder in folders if folder.startswith(start)]
        return Listing(items, cursor)

    def _parse(self, address: str) -> S3Address:
        if access_point := split_access_point(address):
            return S3Address(None, access_point[0], as_folder(access_point[1]))
        if address.startswith("//"):
            return S3Address(None, *split_bucket(address))
        return parse_address(address)

    def _new_object(self, key: str, attributes: Attributes) -> dict[str, Any]:
        if not self._address.prefix + key:
            raise StoreError(f"cannot write {self.url}/: a key cannot be empty", "add a prefix")
        return self._object(key) | write_arguments(attributes) | self._encryption.to_access

    @contextmanager
    def _encrypting(self, key: str, request: Mapping[str, Any]) -> Iterator[None]:
        """Stop retrying if the server cannot encrypt, which SeaweedFS calls an internal error."""
        failures = self._failures_to_encrypt
        if "ServerSideEncryption" not in request or failures is None or self._connection.is_on_aws:
            yield
            return
        try:
            yield
        except TransientError as error:
            if not is_internal_error(error) or self._failures_to_encrypt is None:
                raise
            self._failures_to_encrypt = failures + 1
            if failures < _TRIES_TO_ENCRYPT:
                raise
            raise StoreError(
                f"cannot write {self.url}/{key}: the server fails to encrypt it"
            ) from error
        self._failures_to_encrypt = None


def _range_request(item: Item, offset: int, length: int) -> dict[str, Any]:
    request = {"IfMatch": f'"{item.version}"'} if item.version else {}
    if length:
        request["Range"] = f"bytes={offset}-{offset + length - 1}"
    return request


def _stored_bytes(
    response: Mapping[str, Any],
    item: Item,
    offset: int,
    length: int,
    url: str,
    *,
    accepts_gzip: bool,
) -> bytes | None:
    """Return the requested range, or None if the response is not of this object as it is stored."""
    with response["Body"]:
        # Not every server honours If-Match, so the version is compared here too.
        is_other = version_in(response) not in ("", item.version)
        if is_other or may_be_decompressed(response, accepts_gzip=accepts_gzip):
            return None
        if (size := size_in(response)) not in (None, item.size):
            return None
        if size is None and "ContentRange" not in response:  # Only the body can show its size.
            whole: bytes = response["Body"].read(length + 1)
            return whole if len(whole) == length == item.size else None
        data = read_body(response, offset, length, url)
        return data if len(data) == length else None


def _time_of(answer: Mapping[str, Any]) -> int:
    return _nanoseconds(answer["ResponseMetadata"]["HTTPHeaders"].get("date", ""))


@lru_cache(4)  # Thousands of replies have the same second.
def _nanoseconds(date: str) -> int:
    try:
        return int(parsedate_to_datetime(date).timestamp()) * 10**9
    except ValueError:
        return 0
