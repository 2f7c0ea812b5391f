"""What the large clouds can do beyond holding bytes: cold classes, retention, and versions."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from cloudrestic_backends.base import ObjectInfo, Store

RetentionMode = Literal["governance", "compliance"]
Tier = Literal["bulk", "standard", "expedited"]


class Retention(NamedTuple):
    mode: RetentionMode
    until_ns: int


@dataclass(frozen=True)
class WriteOptions:
    """How new objects are to be kept."""

    is_bulk: bool = False
    """They are seldom read, so they get the storage class and the tags that the options name."""
    retention: Retention | None = None


class Availability(NamedTuple):
    state: Literal["ready", "archived", "thawing"]
    until_ns: int = 0
    """When it goes back to being archived, if it will."""


class Version(NamedTuple):
    """`info.version` names it. A key was deleted where `is_deletion`."""

    info: ObjectInfo
    is_deletion: bool = False
    is_latest: bool = False
    ended_ns: int = 0
    """When it was replaced or deleted, if the service tells that in place of deletions."""

    @property
    def key(self) -> str:
        """Unique in a listing."""
        return f"{self.info.key}\0{self.info.version}\0{self.is_deletion}\0{self.ended_ns}"


class Lifecycle(Store):
    """Methods that return `Self` give a view, which shares the connections."""

    provider: str
    """Whose prices apply."""
    bulk_class: str = ""
    treats_bulk_apart: bool = False
    archive_classes: Sequence[str] = ()
    """Those in which an object may have to be thawed."""
    drifting_classes: Sequence[str] = ()
    """Those of them in which an object is archived only once it has long been unread."""
    _care = WriteOptions()
    _version = ""

    def caring(self, care: WriteOptions) -> Self:
        view = copy.copy(self)
        view._care = care
        return view

    def pinned(self, version: str) -> Self:
        """For reading and thawing one version of a key."""
        view = copy.copy(self)
        view._version = version
        return view

    def availability(self, key: str) -> Availability:
        return Availability("ready")

    def thaw(self, key: str, tier: Tier, days: int) -> None:
        """Returns at once. For an object that is thawed already, it sets the days anew."""

    @abstractmethod
    def prepare_retention(self) -> None:
        """Creates the bucket if it is missing. Raises if it is known that it cannot retain."""

    @abstractmethod
    def retention_of(self, key: str) -> Retention | None: ...

    @abstractmethod
    def retain(self, key: str, retention: Retention) -> None: ...

    @abstractmethod
    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        """A page, and the next one's cursor. The prefix is any start of a key. Of two versions
        with the same time, the newer comes first."""
