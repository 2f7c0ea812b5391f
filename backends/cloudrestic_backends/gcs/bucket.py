"""Accesses a GCS bucket as the source of a backup or the target of a restore."""

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from cloudrestic_backends.base import Upload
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
from cloudrestic_backends.errors import NotFoundError
from cloudrestic_backends.gcs.store import PARTS_FOLDER, GcsStore

_PROPERTIES = {header: header.replace("-", "_") for header in HEADERS}
_FIELDS = (
    "items(name,size,updated,generation,metageneration,metadata,cacheControl,contentDisposition,"
    "contentEncoding,contentLanguage,contentType),prefixes,nextPageToken"
)


class GcsBucket(GcsStore, WritableBucket):
    """The user's objects in a GCS bucket. An item's version is `generation/metageneration`."""

    _default_connections = 16

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        return self._listing(prefix, cursor, None if deep else "/")

    def peek(self, start: str) -> Sequence[Item]:
        return self._listing(start, None, "/").items

    def describe(self, key: str) -> Item:
        blob = self._blob(key)
        with self._translating("read", key):
            blob.reload(**self._one_try)
            return self._item(blob)

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        generation = int(item.version.partition("/")[0])
        blob = self._bucket.blob(self._prefix + item.key, generation=generation)
        data = self._download(blob, item.key, offset, length) if length else b""
        if len(data) != length or blob.generation != generation:
            raise ChangedError(f"cannot read {self.url}/{item.key}: it has changed")
        return data, item.attributes or {}

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        self._put(blob := self._blob_with(key, attributes), key, data)
        item = self._item(blob)
        return Written(item.version, item.modified_ns)

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        return os.urandom(12).hex()

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return _Parts(self, key, id, size, attributes)

    def scratch_of(self, upload_ids: Iterable[str]) -> Sequence[str]:
        return [f"{PARTS_FOLDER}/{id}/" for id in upload_ids]

    def _listing(self, prefix: str, cursor: Hashable | None, delimiter: str | None) -> Listing:
        start = self._prefix + prefix
        with self._translating("list", prefix):
            page, cursor = self._page(start, cursor, _FIELDS, delimiter)
            items = [self._item(blob) for blob in page if blob.name.startswith(start)]
            folders = (name for name in page.prefixes if name.startswith(start))
            return Listing(items + [Item(f.removeprefix(self._prefix)) for f in folders], cursor)

    def _parse(self, address: str) -> tuple[str, str]:
        return split_bucket(address) if address.startswith("//") else super()._parse(address)

    def _blob_with(self, key: str, attributes: Attributes) -> Any:
        blob = self._blob(key)
        for name in _PROPERTIES.keys() & attributes.keys():
            setattr(blob, _PROPERTIES[name], attributes[name])
        if metadata := user_metadata(attributes):
            blob.metadata = metadata
        return blob

    def _item(self, blob: Any) -> Item:
        info = self._describe(blob)
        headers = {name: v for name, field in _PROPERTIES.items() if (v := getattr(blob, field))}
        attributes = headers | {USER + k: v for k, v in (blob.metadata or {}).items()}
        version = f"{blob.generation}/{blob.metageneration}"
        return Item(info.key, info.size, info.modified_ns, version, attributes)


class _Parts(Upload):
    """A multipart upload whose parts are temporary objects.

    The server composes at most 32 objects at a time, so more parts are joined in several rounds.
    """

    def __init__(
        self, bucket: GcsBucket, key: str, id: str, size: int, attributes: Attributes
    ) -> None:
        self._bucket = bucket
        self._key = key
        self._folder = f"{PARTS_FOLDER}/{id}/"
        self._size = size
        self._attributes = attributes
        self._is_composed = False

    def put_part(self, number: int, data: bytes | memoryview) -> str:
        """Upload a part. Its receipt includes its generation, as anyone could overwrite it."""
        written = self._bucket.write(f"{self._folder}{number}", bytes(data), {})
        return f"{number} {written.version.partition('/')[0]}"

    def complete(self, receipts: Sequence[str]) -> None:
        bucket, most = self._bucket, self._bucket.max_parts
        if not self._is_composed:
            there = {part.key: part.version for part in bucket.list(self._folder)}
            parts = []
            for number, _, generation in (receipt.partition(" ") for receipt in receipts):
                parts.append(part := self._folder + number)
                if part not in there or generation not in ("", there[part]):
                    raise NotFoundError(f"cannot write {bucket.url}/{self._key}: a part is missing")
            while len(parts) > most:
                groups = {f"{parts[i]}+": parts[i : i + most] for i in range(0, len(parts), most)}
                for name, group in groups.items():
                    bucket._compose(bucket._blob(name), name, group, None)
                parts = list(groups)
            blob = bucket._blob_with(self._key, self._attributes)
            bucket._compose(blob, self._key, parts, self._size)
            self.version, self._is_composed = bucket._item(blob).version, True
        self.abort()

    def abort(self) -> None:
        self._bucket.delete([part.key for part in self._bucket.list(self._folder)])
