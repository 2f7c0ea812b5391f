"""Accesses a GCS bucket as the source of a backup or the target of a restore."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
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
    transcoded,
    user_metadata,
)
from cloudrestic_backends.gcs.store import GcsStore
from cloudrestic_backends.gcs.upload import PARTS_FOLDER, Composition, new_upload_id

_PROPERTIES = {header: header.replace("-", "_") for header in HEADERS}
_FIELDS = (
    "items(name,size,updated,timeCreated,generation,metadata,cacheControl,contentDisposition,"
    "contentEncoding,contentLanguage,contentType),prefixes,nextPageToken"
)


class GcsBucket(GcsStore, WritableBucket):
    """The user's objects in a GCS bucket.

    An item's version and time are those of its generation, so a hold, a storage class or new
    metadata changes neither.
    """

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
        is_gzip = (item.attributes or {}).get("content-encoding") == "gzip"
        if length and is_gzip and blob.content_encoding != "gzip":
            raise transcoded(f"{self.url}/{item.key}")
        if len(data) != length or blob.generation != generation:
            raise ChangedError(f"cannot read {self.url}/{item.key}: it has changed")
        return data, item.attributes or {}

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        self._put(blob := self._blob_with(key, attributes), key, data)
        item = self._item(blob)
        return Written(item.version, item.modified_ns)

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        return new_upload_id()

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return Composition(self, key, id, partial(self._blob_with, key, attributes), size)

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
        return Item(info.key, info.size, info.modified_ns, info.version, attributes)

    def _version_of(self, blob: Any) -> str:
        return f"{blob.generation}/1"  # Snapshots of 0.1.0 have the metageneration there, mostly 1.
