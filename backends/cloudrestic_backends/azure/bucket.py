"""Accesses an Azure container as the source of a backup or the target of a restore."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

from azure.storage.blob import BlobPrefix, ContentSettings

from cloudrestic_backends.azure.service import ARCHIVE, stands_for_folder, version_in
from cloudrestic_backends.azure.store import AzureStore
from cloudrestic_backends.azure.upload import BlockUpload, new_upload_id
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
    as_folder,
    user_metadata,
)
from cloudrestic_backends.errors import LocationError, NotFoundError
from cloudrestic_backends.network.headers import HeaderCodec
from cloudrestic_backends.paging import follow

_SETTINGS = {header: header.replace("-", "_") for header in HEADERS}
_CODEC = HeaderCodec(r"[^A-Za-z0-9_]|\A[0-9]", "_x{}_")  # A name must be an identifier of C#.
_FEW = 10


class AzureBucket(AzureStore, WritableBucket):
    """The user's blobs in an Azure container. An item's version is its ETag."""

    _default_connections = 16

    def __init__(self, location: Location) -> None:
        super().__init__(location)
        if self.has_bulk_options:
            raise LocationError(
                "the Archive tier applies only to a repository", "give another access tier"
            )

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        entries, following = self._page(prefix, cursor, deep=deep)
        is_empty = prefix.endswith("/") and not (deep or cursor or entries or following)
        if is_empty and self._is_directory(prefix[:-1]):
            return Listing([Item(prefix, is_directory=True)], None)
        return Listing(self._items(entries), following)

    def peek(self, start: str) -> Sequence[Item]:
        def page_at(cursor: Hashable | None) -> tuple[Sequence[Item], Hashable | None]:
            entries, cursor = self._page(start, cursor, deep=False, size=_FEW)
            return self._items(entries), None if entries else cursor  # A page may be empty.

        return list(follow(page_at, lambda: self.stuck_listing(start)))

    def describe(self, key: str) -> Item:
        """Describe a blob from a listing, which has all of its metadata as a backup sees it."""
        for item in self.peek(key):
            if item.key == key and item.version:
                return item
        raise NotFoundError(f"cannot read {self.url}/{key}: it does not exist")

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        data, found = self._download(item.key, offset, length) if length else (b"", None)
        if len(data) != length or (
            found and version_in(found.etag or item.version) != item.version
        ):
            raise ChangedError(f"cannot read {self.url}/{item.key}: it has changed")
        return data, item.attributes or {}

    def write(self, key: str, data: bytes, attributes: Attributes) -> Written:
        answer = self._upload(key, data, overwrite=True, **self._describing(attributes))
        modified = answer.get("last_modified")
        modified_ns = int(modified.timestamp()) * 10**9 if modified else 0
        return Written(version_in(answer["etag"]), modified_ns)

    def begin_parts(self, key: str, attributes: Attributes) -> str:
        return new_upload_id()

    def parts_of(self, key: str, id: str, size: int, attributes: Attributes) -> Upload:
        return BlockUpload(self, key, id, self._describing(attributes))

    def as_stored(self, attributes: Attributes) -> Attributes:
        return _CODEC.comparable(attributes)

    def _prefix_of(self, path: str) -> str:
        return as_folder(path)

    def _describing(self, attributes: Attributes) -> dict[str, Any]:
        """Return the arguments that give a new blob its attributes and its tier."""
        stored = _CODEC.encode(attributes)
        settings: Any = {field: stored.get(name) for name, field in _SETTINGS.items()}
        described = {"content_settings": ContentSettings(**settings)}
        return described | {"metadata": user_metadata(stored)} | self._tier()

    def _items(self, entries: Sequence[Any]) -> list[Item]:
        """Convert a page's entries. A directory counts only through the names below it."""
        items = []
        for entry in entries:
            key = entry.name.removeprefix(self._prefix)
            if isinstance(entry, BlobPrefix):
                items.append(Item(key))
            elif not (stands_for_folder(entry) and self._has_real_folders()):
                items.append(self._item(key, entry))
        return items

    def _item(self, key: str, blob: Any) -> Item:
        info, settings = self._describe(key, blob), blob.content_settings
        headers = {name: v for name, field in _SETTINGS.items() if (v := getattr(settings, field))}
        metadata = {USER + name: value or "" for name, value in (blob.metadata or {}).items()}
        is_archived = info.storage_class == ARCHIVE
        return Item(
            key,
            info.size,
            info.modified_ns,
            info.version,
            _CODEC.decode(headers | metadata),
            may_be_archived=is_archived,
            is_archived=is_archived,
        )

    def _is_directory(self, key: str) -> bool:
        with suppress(NotFoundError):
            return stands_for_folder(self._properties(key)) and self._has_real_folders()
        return False

    def _has_real_folders(self) -> bool:
        """Return whether the account has a hierarchical namespace (Data Lake Storage)."""
        if self._facts.has_real_folders is None:
            with self._translating("ask for the kind of account of", ""):
                account = self._container.get_account_information()
            self._facts.has_real_folders = bool(account.get("is_hns_enabled"))
        return self._facts.has_real_folders
