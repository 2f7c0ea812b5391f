"""Accesses a GCS bucket as the source of a backup or the target of a restore."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.base import Location, Upload
from cloudrestic_backends.bucket import (
    MOST_CONNECTIONS,
    After,
    ChangedError,
    Item,
    Listing,
    Pacing,
    WritableBucket,
    Written,
    split_bucket,
    transcoded,
)
from cloudrestic_backends.errors import DeniedError, LocationError, StoreError
from cloudrestic_backends.gcs.attributes import (
    FIELDS,
    HOLDS,
    acl_for,
    acl_in,
    attributes_in,
    describe_as,
)
from cloudrestic_backends.gcs.resources import Resource, generation_in, nanoseconds, time_in
from cloudrestic_backends.gcs.store import GcsStore, retention_in
from cloudrestic_backends.gcs.thin import Download
from cloudrestic_backends.gcs.upload import PARTS_FOLDER, Composition, new_upload_id
from cloudrestic_backends.history import HistoryPage, ObjectVersion, VersionedBucket
from cloudrestic_backends.options import split_options
from cloudrestic_backends.paging import first_page


class GcsBucket(GcsStore, WritableBucket, VersionedBucket):
    """The user's objects in a GCS bucket.

    An item's version and time are those of its generation, so a hold, a storage class or new
    metadata changes neither.
    """

    service = "gs"
    lists_in_order = lists_exact_keys = True
    _default_connections = 16
    _has_thin_path = True

    def __init__(self, location: Location) -> None:
        location, own = split_options(location, "sse", "sse-kms-key-id")
        if own.get("sse", "none") != "none" or len(own) > 1:
            raise LocationError(
                "option gs.sse can only be none, and then excludes a key",
                "name a key with gs.sse-kms-key-id alone",
            )
        super().__init__(location)
        self.most_connections = 0 if "connections" in location.options else MOST_CONNECTIONS
        key = own.get("sse-kms-key-id")
        encryption = {names.ENCRYPTION: "kms", names.KEY: key} if key else {}
        self.overrides = names.overrides_for(self.bulk_class, encryption, has_sse="sse" in own)

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        return self._listing(prefix, cursor, None if deep else "/")

    def peek(self, start: str) -> Sequence[Item]:
        pages = partial(self._listing, start, delimiter="/")
        return first_page(pages, partial(self.stuck_listing, start))

    def describe(self, key: str) -> Item:
        with self._translating("read", key):
            return self._item(self._resource(key))

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        if not length:
            return b"", item.attributes or {}
        download = self._download(item.key, _generation_of(item), offset, length)
        return self._accepted(item, length, download)

    def read_together(
        self, items: Sequence[Item], pacing: Pacing
    ) -> dict[int, tuple[bytes, Attributes]]:
        found = {}

        def take(number: int, download: Download) -> bool:
            with suppress(StoreError):
                found[number] = self._accepted(items[number], items[number].size, download)
            return number in found

        objects = [(self._prefix + item.key, _generation_of(item), item.size) for item in items]
        if self._thin.download_together(objects, take, pacing):
            return found
        return super().read_together(items, pacing)

    def describe_again(self, item: Item) -> Item:
        return item if item.revision else self.describe(item.key)

    def access_of(self, item: Item) -> Attributes:
        """Ask for the ACL and the retention. The holds are among the listed attributes."""
        blob = self._bucket.blob(self._prefix + item.key, generation=_generation_of(item))
        with self._translating("read the ACL of", item.key):
            blob.reload(projection="full", **self._one_try)
            retention, acl = retention_in(blob), acl_in(blob)
        found = {names.RETENTION: names.retention_as_text(retention)} if retention else {}
        return found | ({names.ACL: acl} if acl else {})

    def amend(self, key: str, attributes: Attributes) -> None:
        blob = self._blob(key)
        if names.ACL in attributes:
            with self._translating("set the ACL of", key):
                blob.acl.save(acl_for(attributes[names.ACL]), **self._one_try)
        if names.RETENTION in attributes:
            self.retain(key, names.retention_in(attributes[names.RETENTION]))
        if names.HOLDS in attributes:
            for hold in HOLDS.keys() & attributes[names.HOLDS].split(","):
                setattr(blob, HOLDS[hold], True)
            with self._translating("set the holds of", key):
                blob.patch(**self._one_try)

    def default_key(self) -> str:
        return self._bucket_settings().default_kms_key_name or ""

    def has_versioning(self) -> bool:
        return bool(self._bucket_settings().versioning_enabled)

    def version_lifetime(self) -> int | None:
        days = []
        for rule in self._bucket_settings().lifecycle_rules:
            when, ours = rule["condition"], self._prefix
            prefixes = when.get("matchesPrefix") or [""]
            overlaps = any(ours.startswith(each) or each.startswith(ours) for each in prefixes)
            if rule["action"]["type"] == "Delete" and overlaps and not when.get("isLive"):
                days.append(when.get("daysSinceNoncurrentTime", 0))
        return min(days, default=None)

    def list_history(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> HistoryPage:
        page, folders, cursor = self._entries(
            prefix, cursor, None if deep else "/", versions="true"
        )
        versions = []
        for resource in page:
            item = replace(self._item(resource), revision=str(generation_in(resource)))
            end = max(0, nanoseconds(time_in(resource, "timeDeleted")))
            versions.append(ObjectVersion(item, item.modified_ns, False, not end, end))
        return HistoryPage(versions, folders, cursor)

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        info = self._describe(self._put(self._blob_with(key, attributes), key, data))
        return Written(info.version, info.modified_ns)

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        return new_upload_id()

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return Composition(self, key, id, partial(self._blob_with, key, attributes), size)

    def scratch_of(self, upload_ids: Iterable[str]) -> Sequence[str]:
        return [f"{PARTS_FOLDER}/{id}/" for id in upload_ids]

    def _accepted(self, item: Item, length: int, download: Download) -> tuple[bytes, Attributes]:
        data, generation, encoding = download
        if (item.attributes or {}).get("content-encoding") == "gzip" and encoding != "gzip":
            raise transcoded(f"{self.url}/{item.key}")
        if len(data) != length or generation != _generation_of(item):
            raise ChangedError(f"cannot read {self.url}/{item.key}: it has changed")
        return data, item.attributes or {}

    def _listing(self, prefix: str, cursor: Hashable | None, delimiter: str | None) -> Listing:
        if isinstance(after := cursor, After):  # The offset is listed too, which is harmless.
            start = self._prefix + after.key
            page, folders, token = self._entries(prefix, after.token, delimiter, start_offset=start)
            cursor = token and After(after.key, token)
        else:
            page, folders, cursor = self._entries(prefix, cursor, delimiter)
        with self._translating("list", prefix):
            return Listing([*map(self._item, page), *map(Item, folders)], cursor)

    def _entries(
        self, prefix: str, cursor: Hashable | None, delimiter: str | None, **more: str
    ) -> tuple[list[Resource], list[str], Hashable | None]:
        """Return the objects and the folders of one page, and the cursor of the next."""
        start = self._prefix + prefix
        with self._translating("list", prefix):
            page, prefixes, cursor = self._page(start, cursor, FIELDS, delimiter, **more)
            folders = [f.removeprefix(self._prefix) for f in prefixes if f.startswith(start)]
        return page, folders, cursor

    def _bucket_settings(self) -> Any:
        bucket = self._client.bucket(self._bucket.name, self._user_project)
        try:
            with self._translating("ask for the settings of", ""):
                bucket.reload(**self._one_try)
        except DeniedError as error:
            error.hint = "give the credentials the permission storage.buckets.get"
            raise
        return bucket

    def _parse(self, address: str) -> tuple[str, str]:
        return split_bucket(address) if address.startswith("//") else super()._parse(address)

    def _blob_with(self, key: str, attributes: Attributes) -> Any:
        return describe_as(self._blob(key), attributes)

    def _item(self, resource: Resource) -> Item:
        info = self._describe(resource)
        return Item(
            info.key,
            info.size,
            info.modified_ns,
            info.version,
            attributes_in(resource),
            storage_class=info.storage_class,
        )

    def _version_of(self, generation: int | None) -> str:
        return f"{generation}/1"  # Snapshots of 0.1.0 have the metageneration there, mostly 1.


def _generation_of(item: Item) -> int:
    return int(item.version.partition("/")[0])
