"""Resolves `latest` and the prefixes of IDs for the fsspec file system, which asks very often."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from cloudrestic.errors import DamageError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter, SnapshotList
from cloudrestic.repository.storage.layout import FileType


class SnapshotNames:
    """Finds snapshots by name, from any number of threads.

    Each answer comes from a new listing, so it is never out of date. Each snapshot is decoded only
    once, which is safe because its ID is the hash of its content.
    """

    def __init__(self, repo: Session, filter: SnapshotFilter) -> None:
        repo.memory = None  # The decoded snapshots make a cache of their files needless.
        self._repo = repo
        self._filter = filter
        self._last: _RememberingList | None = None
        self._thread = _ThreadState()

    def all(self) -> list[Snapshot]:
        """Return the snapshots that pass the filter, oldest first."""
        return choose(self._list(), (), self._filter, self._repo.job)

    def find(self, name: str) -> Snapshot:
        pins = {} if self._thread.pins is None else self._thread.pins
        if name not in pins:
            pins[name] = self._list().find(name, self._filter)
        return pins[name]

    @contextmanager
    def pinned(self, pins: dict[str, Snapshot] | None = None) -> Iterator[None]:
        """Resolve each name only once in this block, or in all blocks that share `pins`."""
        outer = self._thread.pins
        if outer is None:
            self._thread.pins = {} if pins is None else pins
        try:
            yield
        finally:
            self._thread.pins = outer

    def _list(self) -> SnapshotList:
        # A new `SnapshotList` also tidies the disk cache, which takes longer than the listing.
        last = self._last
        if last is None or last.sizes != dict(self._repo.storage.scan(FileType.SNAPSHOT)):
            last = self._last = _RememberingList(self._repo, last)
        return last


class _ThreadState(threading.local):
    pins: dict[str, Snapshot] | None = None


class _RememberingList(SnapshotList):
    """A listing that keeps the snapshots that it loads, and starts with those of an earlier one."""

    def __init__(self, repo: Session, earlier: "_RememberingList | None") -> None:
        super().__init__(repo)
        kept = earlier._decoded if earlier else {}
        self._decoded: dict[str, Snapshot] = {id: kept[id] for id in self.ids if id in kept}
        self._latest: dict[str, Snapshot] = {}

    def find(self, name: str, filter: SnapshotFilter) -> Snapshot:
        """Find a snapshot. The filter must be the same in every call."""
        if name in self._latest:
            return self._latest[name]
        # A listed file that could not be read yet may turn out to be the latest.
        is_complete = len(self._decoded) == len(self.ids)
        found = super().find(name, filter)
        if name.startswith(LATEST) and is_complete:
            self._latest[name] = found
        return found

    def load(self, ids: Iterable[str]) -> Iterator[tuple[str, Snapshot | DamageError]]:
        known = {id: self._decoded.get(id) for id in ids}
        loaded = super().load([id for id, snapshot in known.items() if snapshot is None])
        for id, remembered in known.items():
            snapshot = remembered or next(loaded)[1]
            if isinstance(snapshot, Snapshot):
                self._decoded[id] = snapshot
            yield id, snapshot
