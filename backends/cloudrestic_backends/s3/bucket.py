"""Accesses an S3 bucket as the source of a backup or the target of a restore."""

import base64
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote

from cloudrestic_backends.base import Location, Upload
from cloudrestic_backends.bucket import (
    HEADERS,
    USER,
    Attributes,
    ChangedError,
    Item,
    Listing,
    WritableBucket,
    Written,
    split_bucket,
    user_metadata,
)
from cloudrestic_backends.errors import ConflictError, LocationError, StoreError
from cloudrestic_backends.s3.address import S3Address, parse_address
from cloudrestic_backends.s3.checksums import checksum_arguments
from cloudrestic_backends.s3.lifecycle_fields import MAY_ARCHIVE
from cloudrestic_backends.s3.responses import describe, read_body
from cloudrestic_backends.s3.store import S3Store
from cloudrestic_backends.s3.upload import S3Upload

_FIELDS = {header: header.title().replace("-", "") for header in HEADERS}
_PLAIN = re.compile(r"[ -~]*")


class S3Bucket(S3Store, WritableBucket):
    """The user's objects in an S3 bucket. An item's version is its ETag."""

    _default_connections = 16

    def __init__(self, location: Location) -> None:
        super().__init__(location)
        if self.has_bulk_options:
            raise LocationError(
                "storage-class and data-tags apply only to a repository",
                "give them as store options of the repository",
            )
        self.url = f"s3://{self._address.bucket}/{self._address.prefix}".removesuffix("/")

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        return self._listing(prefix, cursor, **({} if deep else {"Delimiter": "/"}))

    def peek(self, start: str) -> Sequence[Item]:
        return self._listing(start, None, Delimiter="/", MaxKeys=10).items

    def describe(self, key: str) -> Item:
        with self._translating("read", key):
            head = self._client.head_object(**self._object(key))
            return _item(key, head["ContentLength"], head, _attributes(head))

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        url = f"{self.url}/{item.key}"
        request = self._object(item.key)
        if item.version:
            request["IfMatch"] = f'"{item.version}"'
        if length:
            request["Range"] = f"bytes={offset}-{offset + length - 1}"
        with suppress(ConflictError), self._translating("read", item.key):
            response = self._client.get_object(**request)
            with response["Body"]:
                # Not every server honours If-Match, so the version is compared here too.
                total = response.get("ContentRange", "").partition("/")[2]
                size = int(total) if total.isdigit() else response.get("ContentLength", item.size)
                tag = response.get("ETag", item.version).strip('"')
                if (tag, size) == (item.version, item.size):
                    data = read_body(response, offset, length, url)
                    if len(data) == length:
                        return data, _attributes(response)
        raise ChangedError(f"cannot read {url}: it has changed")

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        request = self._new_object(key, attributes) | checksum_arguments(self.checksum, data, None)
        with self._translating("write", key):
            answer = self._client.put_object(Body=data, **request)
        return Written(answer.get("ETag", "").strip('"'), _time_of(answer))

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        request = self._new_object(key, attributes)
        with self._translating("write", key):
            return self._client.create_multipart_upload(**request)["UploadId"]

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return S3Upload(self, key, id)

    def as_stored(self, attributes: Attributes) -> Attributes:
        """Encode attributes as ASCII headers. Other text uses RFC 2047, as S3 itself does."""
        return {
            quote(name.lower(), "!#$%&'*+^`|"): value
            if _PLAIN.fullmatch(value)
            else f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="
            for name, value in attributes.items()
        }

    def _listing(self, prefix: str, cursor: Hashable | None, **request: Any) -> Listing:
        root = self._address.prefix
        with self._translating("list", prefix):
            page, cursor = self._page(prefix, cursor, **request)
            items = [_item(o["Key"], o["Size"], o) for o in page.get("Contents", [])]
            items += [Item(folder["Prefix"]) for folder in page.get("CommonPrefixes", [])]
        own = (item for item in items if item.key.startswith(root + prefix))
        return Listing([replace(item, key=item.key.removeprefix(root)) for item in own], cursor)

    def _parse(self, address: str) -> S3Address:
        if address.startswith("//"):
            return S3Address(None, *split_bucket(address))
        return parse_address(address)

    def _new_object(self, key: str, attributes: Attributes) -> dict[str, Any]:
        if not self._address.prefix + key:
            raise StoreError(f"cannot write {self.url}/: a key cannot be empty", "add a prefix")
        stored = self.as_stored(attributes)
        headers = {field: stored[name] for name, field in _FIELDS.items() if name in stored}
        return self._object(key) | self._encryption | headers | {"Metadata": user_metadata(stored)}


def _item(
    key: str, size: int, details: Mapping[str, Any], attributes: Attributes | None = None
) -> Item:
    info = describe(key, size, details)
    # A listing may report fractions of a second, but a header cannot.
    modified_ns = info.modified_ns // 10**9 * 10**9
    return Item(key, size, modified_ns, info.version, attributes, info.storage_class in MAY_ARCHIVE)


def _time_of(answer: Mapping[str, Any]) -> int:
    try:
        date = answer["ResponseMetadata"]["HTTPHeaders"]["date"]
        return int(parsedate_to_datetime(date).timestamp()) * 10**9
    except (KeyError, ValueError):
        return 0


def _attributes(response: Mapping[str, Any]) -> Attributes:
    headers = {name: response[field] for name, field in _FIELDS.items() if response.get(field)}
    return headers | {USER + k.lower(): v for k, v in response.get("Metadata", {}).items()}
