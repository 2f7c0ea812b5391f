"""Defines the interface for storage classes, thawing, retention and object versions."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from cloudrestic_backends.base import ObjectInfo, Store

RetentionMode = Literal["governance", "compliance"]
Tier = Literal["bulk", "standard", "expedited"]
"""The retrieval tiers of a thaw, from the slowest and cheapest to the fastest."""


class Retention(NamedTuple):
    """A lock that prevents an object from being deleted or replaced until `until_ns`."""

    mode: RetentionMode
    until_ns: int


@dataclass(frozen=True)
class WriteOptions:
    """The storage class and the retention to give to new objects."""

    is_bulk: bool = False
    """Whether the objects are rarely read, and so get the class and tags of the store options."""
    retention: Retention | None = None


class Availability(NamedTuple):
    """Whether an object can be read now, is archived, or is being thawed."""

    state: Literal["ready", "archived", "thawing"]
    until_ns: int = 0
    """When a thawed object becomes archived again, or 0 if it does not."""


class Version(NamedTuple):
    """One version of an object, or a delete marker if `is_deletion`. Its ID is `info.version`."""

    info: ObjectInfo
    is_deletion: bool = False
    is_latest: bool = False
    ended_ns: int = 0
    """When the version was replaced or deleted, on services that have no delete markers."""

    @property
    def key(self) -> str:
        """A value that identifies this entry within a listing."""
        return f"{self.info.key}\0{self.info.version}\0{self.is_deletion}\0{self.ended_ns}"


class Lifecycle(Store):
    """A store that supports storage classes, retention and object versions.

    The methods that return `Self` return a view of the store, which shares its connections.
    """

    provider: str
    """The name of the price list that applies."""
    class_option = "storage-class"
    """The name of the store option that sets `bulk_class`."""
    bulk_class: str = ""
    """The storage class of bulk data, or "" for the bucket's default."""
    has_bulk_options: bool = False
    """Whether bulk data gets its own storage class or tags."""
    archive_classes: Sequence[str] = ()
    """The storage classes in which an object may have to be thawed."""
    auto_archive_classes: Sequence[str] = ()
    """The archive classes that archive an object only after it has not been read for long."""
    lists_versions: bool = True
    """Whether `list_versions` and `pinned` work."""
    _write_options = WriteOptions()
    _version = ""

    def with_write_options(self, write_options: WriteOptions) -> Self:
        """Return a view that writes new objects with these options."""
        view = copy.copy(self)
        view._write_options = write_options
        return view

    def pinned(self, version: str) -> Self:
        """Return a view that reads and thaws this version of a key."""
        view = copy.copy(self)
        view._version = version
        return view

    def availability(self, key: str) -> Availability:
        """Return whether the object can be read now."""
        return Availability("ready")

    def thaw(self, key: str, tier: Tier, days: int) -> None:
        """Request a thaw and return at once. For a thawed object, this sets the days again."""

    def keeps_versions(self, deleted_key: str) -> bool:
        """Return whether deleted objects are kept, given one that was just written and deleted."""
        return any(v.info.key == deleted_key for v in self.list_versions(deleted_key, None)[0])

    @abstractmethod
    def prepare_retention(self) -> None:
        """Create the bucket if it is missing. Raise if it is known not to support retention."""

    @abstractmethod
    def retention_of(self, key: str) -> Retention | None:
        """Return the object's retention, or None if it has none."""

    @abstractmethod
    def retain(self, key: str, retention: Retention) -> None:
        """Set the object's retention."""

    @abstractmethod
    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        """Return one page of object versions, and the cursor of the next page.

        The prefix need not end in `/`. Of two versions with the same time, the newer comes first.
        """
