"""Defines the interface to a bucket's old versions, and shows the bucket as it was at a time."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple, cast

from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import Bucket, ChangedError, Item, Listing
from cloudrestic_backends.errors import NoBucketError, NotFoundError, StoreError
from cloudrestic_backends.paging import follow

UNVERSIONED = "null"
"""The ID of what was written while versioning was off. It replaces the last one with that ID."""
_LOST = "it was changed later while versioning was off, so its earlier state is not known"


class ObjectVersion(NamedTuple):
    """One version of an object, or a delete marker. Its ID is `item.revision`."""

    item: Item
    written_ns: int
    is_deletion: bool = False
    is_latest: bool = False
    ended_ns: int = 0
    """When it was replaced or deleted, on a service that has no delete markers."""


class HistoryPage(NamedTuple):
    """One page of versions. Of two of a kind with the same key and time, the newer is first."""

    versions: Sequence[ObjectVersion]
    folders: Sequence[str]
    next: Hashable | None
    unfinished: str | None = None
    """The key whose versions may go on in the next page, unless each has its own `ended_ns`."""


class VersionedBucket(Bucket):
    """A bucket that can keep old versions. Its methods act on an item's `revision` if it is set."""

    @abstractmethod
    def has_versioning(self) -> bool: ...

    @abstractmethod
    def version_lifetime(self) -> int | None:
        """Return how many days an old version is sure to stay, or None if no rule deletes any."""

    @abstractmethod
    def list_history(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> HistoryPage:
        """List versions as `list_items` lists objects."""

    def revisions_before(self, item: Item, count: int) -> Sequence[str]:
        """Return the IDs of the next `count` versions and delete markers that are older."""
        return ()


class PastBucket(Bucket):
    """A versioned bucket as it was at a time. A version counts if its listed time is no later."""

    def __init__(self, bucket: VersionedBucket, moment_ns: int) -> None:
        self.url, self.place, self.connections = bucket.url, bucket.place, bucket.connections
        self.service = bucket.service
        self.has_tags, self.hides_tags = bucket.has_tags, bucket.hides_tags
        self.doubtful = ""
        """A key that was deleted later, and of which no version before that is left."""
        self._bucket = bucket
        self._moment_ns = moment_ns

    def list_items(self, prefix: str, cursor: Hashable | None, *, deep: bool) -> Listing:
        inner, carried = cast(tuple[Hashable, Sequence[ObjectVersion]], cursor or (None, ()))
        page = self._bucket.list_history(prefix, inner, deep=deep)
        by_key = defaultdict(list)
        for version in (*carried, *page.versions):
            by_key[version.item.key].append(version)
        items = list(map(Item, page.folders))
        following = None
        if page.next is not None:
            unfinished = [] if page.unfinished is None else by_key.pop(page.unfinished, [])
            following = page.next, self._needed(unfinished)
        items += filter(None, map(self._current, by_key.values()))
        is_empty = not (items or following) and bool(by_key or cursor)
        if is_empty and prefix.endswith("/") and not deep:
            items.append(Item(prefix, is_directory=True))  # The folder above still lists it.
        return Listing(items, following)

    def peek(self, start: str) -> Sequence[Item]:
        stuck = StoreError(f"cannot list {self.url}/{start}: the pages do not advance")
        items = follow(partial(self.list_items, start, deep=False), lambda: stuck)
        return [item for item in items if not item.is_directory]

    def describe(self, key: str) -> Item:
        for item in self.peek(key):
            if item.key == key:
                return self.describe_again(item)
        raise NotFoundError(f"cannot read {self.url}/{key}: it did not exist at that time")

    def describe_again(self, item: Item) -> Item:
        return self._bucket.describe_again(item) if item.revision else item

    def read(self, item: Item, offset: int, length: int) -> tuple[bytes, Attributes]:
        url = f"{self.url}/{item.key}"
        if not item.revision:
            raise StoreError(f"cannot read {url}: {_LOST}")
        try:
            return self._bucket.read(item, offset, length)
        except NoBucketError:
            raise
        except (NotFoundError, ChangedError) as error:  # That does not undo its past.
            raise StoreError(f"cannot read {url}: its version of that time is gone") from error

    def tags_of(self, item: Item) -> Attributes:
        return self._bucket.tags_of(item)

    def access_of(self, item: Item) -> Attributes:
        return self._bucket.access_of(item)

    def close(self) -> None:
        self._bucket.close()

    def _current(self, versions: Sequence[ObjectVersion]) -> Item | None:
        """Return the object that one key had at the time, if any."""
        key = versions[0].item.key
        if any(map(self._hides_the_past, versions)):
            return Item(key)
        last = self._last_by_then(versions)
        if not last and min(versions, key=_oldest_first).is_deletion:
            self.doubtful = key
        kept = next((v for v in last if not v.is_deletion), None)
        marker = next((v for v in last if v.is_deletion), None)
        if kept is None or 0 < kept.ended_ns <= self._moment_ns:
            return None
        # A reply has versions and markers in two lists, so their order within a second is lost.
        if marker and kept.item.revision in self._bucket.revisions_before(marker.item, len(last)):
            return None
        return kept.item

    def _last_by_then(self, versions: Sequence[ObjectVersion]) -> list[ObjectVersion]:
        """Return the last version that was written by then, or all that may be that one."""

        def rank(version: ObjectVersion) -> tuple[bool, int, int]:
            return version.is_latest, version.written_ns, version.ended_ns

        earlier = [v for v in versions if v.written_ns <= self._moment_ns]
        highest = max(map(rank, earlier), default=None)
        return [v for v in earlier if rank(v) == highest]

    def _needed(self, versions: Sequence[ObjectVersion]) -> tuple[ObjectVersion, ...]:
        """Return those of a key's versions that `_current` needs, as a key may have millions."""
        oldest = sorted(versions, key=_oldest_first)[:1]
        return (*filter(self._hides_the_past, versions), *(self._last_by_then(versions) or oldest))

    def _hides_the_past(self, version: ObjectVersion) -> bool:
        return version.item.revision == UNVERSIONED and version.written_ns > self._moment_ns


def _oldest_first(version: ObjectVersion) -> tuple[int, bool]:
    return version.written_ns, version.is_deletion
