"""Reads a versioned bucket as it was at a given time, ignoring later writes and deletes."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import NoReturn

from cloudrestic_backends.base import ObjectInfo, Store
from cloudrestic_backends.errors import DeniedError, LocationError, NotFoundError, StoreError
from cloudrestic_backends.lifecycle import Availability, Lifecycle, Retention, Tier, Version
from cloudrestic_backends.paging import follow

_SECOND = 10**9


def as_of(store: Store, moment_ns: int) -> Store:
    """Return a read-only view of `store` at that time. Close it and raise if it has no versions."""
    if not isinstance(store, Lifecycle) or not store.lists_versions:
        store.close()
        raise LocationError(
            f"{store.url} keeps no earlier versions",
            "`as_of` works only with versioned S3 and GCS buckets",
        )
    return PointInTimeStore(store, moment_ns)


def shows_history(store: Lifecycle, prefix: str) -> bool:
    """Return whether the first page of versions has an object that was replaced or deleted."""
    return any(v.is_deletion or not v.is_latest for v in store.list_versions(prefix, None)[0])


class PointInTimeStore(Lifecycle):
    """A read-only view of a versioned store at an earlier time.

    S3 reports times in whole seconds, so the time is rounded down to a whole second.
    """

    counts_traffic = True

    def __init__(self, store: Lifecycle, moment_ns: int) -> None:
        self.url, self.place, self.connections = store.url, store.place, store.connections
        self.may_stripe, self.provider = store.may_stripe, store.provider
        self.archive_classes = store.archive_classes
        self._store = store
        self._moment_ns = moment_ns // _SECOND * _SECOND
        self._known: dict[str, ObjectInfo] = {}

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        stuck = StoreError(f"cannot list {self.url}/{prefix}: the server's pages do not advance")
        newest: dict[str, Version] = {}
        for version in follow(partial(self._store.list_versions, prefix), lambda: stuck):
            if version.info.modified_ns < self._moment_ns <= (version.ended_ns or math.inf):
                key = version.info.key
                newest[key] = max(newest.get(key, version), version, key=_rank)
        found = {key: v.info for key, v in newest.items() if not v.is_deletion}
        self._known.update(found)
        yield from found.values()

    def stat(self, key: str) -> ObjectInfo:
        info = self._known.get(key) or next((i for i in self.list(key) if i.key == key), None)
        if info is None:
            raise NotFoundError(f"cannot read {self.url}/{key}: it did not exist at that time")
        return info

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        return self._version_of(key).get(key, offset, length)

    def availability(self, key: str) -> Availability:
        return self._version_of(key).availability(key)

    def thaw(self, key: str, tier: Tier, days: int) -> None:
        self._version_of(key).thaw(key, tier, days)

    def retention_of(self, key: str) -> Retention | None:
        return self._version_of(key).retention_of(key)

    def list_versions(
        self, prefix: str, cursor: Hashable | None
    ) -> tuple[Sequence[Version], Hashable | None]:
        return self._store.list_versions(prefix, cursor)

    def close(self) -> None:
        self._store.close()

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise DeniedError(
            f"{self.url} is read-only when it is opened with `as_of`", "leave out `as_of`"
        )

    put = delete = create = retain = prepare_retention = _refuse

    def _version_of(self, key: str) -> Lifecycle:
        """Return a view of the store for the version that `key` had at the time."""
        return self._store.pinned(self.stat(key).version)


def _rank(version: Version) -> tuple[int, bool, bool]:
    """Order the versions of a key. On a tie an object beats a delete marker, which is safer."""
    return version.info.modified_ns, version.is_latest, not version.is_deletion
