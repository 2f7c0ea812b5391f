"""Accesses an Azure container as the source of a backup or the target of a restore."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from azure.storage.blob import BlobPrefix, ContentSettings, StandardBlobTier

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import HEADERS, USER, Attributes, user_metadata
from cloudrestic_backends.azure.service import ARCHIVE, PAGE, stands_for_folder, version_in
from cloudrestic_backends.azure.store import TIERS, AzureStore
from cloudrestic_backends.azure.upload import BlockUpload, new_upload_id
from cloudrestic_backends.base import Location, Upload
from cloudrestic_backends.bucket import (
    ChangedError,
    Item,
    Listing,
    WritableBucket,
    Written,
    as_folder,
)
from cloudrestic_backends.errors import LocationError, NotFoundError, StoreError, TransientError
from cloudrestic_backends.network.headers import HeaderCodec
from cloudrestic_backends.options import split_options
from cloudrestic_backends.paging import first_page

_SETTINGS = {header: header.replace("-", "_") for header in HEADERS}
_CODEC = HeaderCodec(r"[^A-Za-z0-9_]|\A[0-9]", "_x{}_")  # A name must be an identifier of C#.
_FEW = 10
_ACCOUNTS_KEY = "$account-encryption-key"


class AzureBucket(AzureStore, WritableBucket):
    """The user's blobs in an Azure container. An item's version is its ETag."""

    service = "azure"
    has_tags = True
    amendable = frozenset((names.TAGS, names.CLASS))
    _default_connections = 16
    _listed: Sequence[str] = ("metadata", "tags")

    def __init__(self, location: Location) -> None:
        location, own = split_options(location, "storage-class", "sse", "encryption-scope")
        if own.get("sse", "none") != "none" or own.keys() >= {"sse", "encryption-scope"}:
            raise LocationError(
                "option azure.sse can only be none, and then excludes a scope",
                "name a scope with azure.encryption-scope alone",
            )
        if tier := own.get("storage-class"):
            location = replace(location, options={"access-tier": tier, **location.options})
        super().__init__(location)
        scope = own.get("encryption-scope")
        encryption = {names.ENCRYPTION: "scope", names.KEY: scope} if scope else {}
        self.overrides = names.overrides_for(self.bulk_class, encryption, has_sse="sse" in own)

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        entries, following = self._page(prefix, cursor, deep=deep)
        is_empty = prefix.endswith("/") and not (deep or cursor or entries or following)
        if is_empty and self._is_directory(prefix[:-1]):
            return Listing([Item(prefix, is_directory=True)], None)
        return Listing(self._items(entries), following)

    def peek(self, start: str) -> Sequence[Item]:
        def page_at(cursor: Hashable | None) -> tuple[Sequence[Item], Hashable | None]:
            entries, cursor = self._page(start, cursor, deep=False, size=_FEW)
            return self._items(entries), cursor

        return first_page(page_at, lambda: self.stuck_listing(start))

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

    def tags_of(self, item: Item) -> Attributes:
        if item.attributes and names.TAGS in item.attributes:
            return names.only(item.attributes, [names.TAGS])
        with self._blob("read the tags of", item.key) as blob:
            return {names.TAGS: names.as_json(blob.get_blob_tags() or {})}

    def amend(self, key: str, attributes: Attributes) -> None:
        if names.TAGS in attributes:
            with self._blob("set the tags of", key) as blob:
                blob.set_blob_tags(names.mapping_in(attributes[names.TAGS]))
        if names.CLASS in attributes:
            if self.availability(key).state != "thawing":
                with self._blob("set the tier of", key) as blob:
                    blob.set_standard_blob_tier(attributes[names.CLASS].title())
            if self.availability(key).state == "thawing":
                raise StoreError(f"{self.url}/{key} is being rehydrated; try again in some hours")

    def default_key(self) -> str:
        with self._translating("ask for the default encryption of", ""):
            scope = self._container.get_container_properties().encryption_scope
        return scope.default_encryption_scope if scope else ""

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

    def _page(
        self, prefix: str, cursor: Hashable | None, *, deep: bool, size: int = PAGE
    ) -> tuple[Sequence[Any], Hashable | None]:
        """List with the tags, unless the credentials or the kind of account do not allow that."""
        has_tags = "tags" in self._listed
        try:
            return super()._page(prefix, cursor, deep=deep, size=size)
        except StoreError as error:
            if not has_tags or isinstance(error, TransientError | NotFoundError):
                raise
        self._listed = AzureStore._listed
        return super()._page(prefix, cursor, deep=deep, size=size)

    def _describing(self, attributes: Attributes) -> dict[str, Any]:
        """Return the arguments that give a new blob its attributes and its tier."""
        stored = _CODEC.encode(attributes)
        settings: Any = {field: stored.get(name) for name, field in _SETTINGS.items()}
        tier = stored.get(names.CLASS)
        return {
            "content_settings": ContentSettings(**settings),
            "metadata": user_metadata(stored),
            "standard_blob_tier": StandardBlobTier(tier.title()) if tier in TIERS else None,
            "encryption_scope": stored.get(names.KEY),
            "tags": names.mapping_in(attributes.get(names.TAGS, names.NO_TAGS)) or None,
        }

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
            {**_CODEC.decode(headers | metadata), **_settings_of(blob)},
            may_be_archived=is_archived,
            is_archived=is_archived,
            storage_class=info.storage_class,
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


def _settings_of(blob: Any) -> Attributes:
    """Return a listed blob's tier, encryption scope and tags. The tags may only be counted."""
    scope = blob.encryption_scope if blob.encryption_scope != _ACCOUNTS_KEY else None
    fields = {
        names.SERVICE: "azure",
        names.CLASS: (blob.blob_tier or "").upper(),
        names.ENCRYPTION: scope and "scope",
        names.KEY: scope,
        names.TAGS: (blob.tags or not blob.tag_count) and names.as_json(blob.tags or {}),
    }
    return {name: value for name, value in fields.items() if value}
