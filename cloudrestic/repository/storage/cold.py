"""Finds the packs that are in an archive storage class, and asks the store to thaw them."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from cloudrestic.errors import MissingFileError
from cloudrestic.format.times import DAY
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead
from cloudrestic_backends import ObjectInfo
from cloudrestic_backends.lifecycle import Availability, Tier

PACKS_PER_PAGE = 1000
SMALL_REQUESTS = 4
"""How many small requests are sent at once for each connection."""


class ColdPack(NamedTuple):
    """A pack in a storage class that may have to be thawed before it can be read."""

    id: str
    info: ObjectInfo
    availability: Availability

    @property
    def is_ready(self) -> bool:
        return self.availability.state == "ready"


class ColdStorage:
    """Looks up and thaws the cold packs of a repository that has `pack_count` packs."""

    def __init__(self, repo: Session, pack_count: int) -> None:
        self._repo = repo
        self._storage = repo.storage
        lifecycle = repo.storage.store.lifecycle
        self._classes = lifecycle.archive_classes if lifecycle else ()
        self._pages = 1 + pack_count // PACKS_PER_PAGE
        self._is_listed = False

    def may_hold_any(self) -> bool:
        """Return False if no pack is cold. Ask the store only if that takes a request or two."""
        if self._classes and self._pages <= 2:
            self._list()
            return bool(self.among(self._storage.nonstandard_packs))
        return bool(self._classes)

    def among(self, ids: Iterable[str]) -> dict[str, ObjectInfo]:
        """Return those of these packs that a listing has shown in an archive class."""
        infos = ((id, self._storage.nonstandard_packs.get(id)) for id in ids)
        return {id: info for id, info in infos if info and info.storage_class in self._classes}

    def survey(self, ids: Collection[str]) -> list[ColdPack]:
        """Return those of these packs that are in an archive class, with their availability.

        This lists all packs, or asks for each of these if they are few.
        """
        if not self._classes:
            return []
        if len(ids) > self._pages * self._repo.connections:
            self._list()
        wanted = sorted(self.among(ids) if self._is_listed else ids)
        meter = Meter(self._repo.job, "thaw", len(wanted))
        found = []
        for pack in map_ahead(self._look_at, wanted, self._threads):
            meter.advance()
            found += [pack] if pack else []
        self._repo.job.status = None
        return found

    def request(self, packs: Collection[ColdPack], tier: Tier, days: int) -> None:
        """Request thaws. A thawed copy that would expire too soon is extended to `days`."""

        def thaw(id: str) -> None:
            self._repo.job.check()
            self._storage.ask_about(
                FileType.PACK, id, lambda store, key: store.thaw(key, tier, days)
            )

        meter = Meter(self._repo.job, "thaw", len(packs))
        for _ in map_ahead(thaw, self._needing_thaw(packs, days), self._threads):
            self._repo.job.limit.note_progress()
            meter.advance()
        self._repo.job.status = None

    @property
    def _threads(self) -> int:
        return SMALL_REQUESTS * self._repo.connections

    def _needing_thaw(self, packs: Iterable[ColdPack], days: int) -> Iterator[str]:
        """Yield the packs that are archived, or whose thawed copy expires too soon."""
        soon = self._repo.job.clock.now_ns() + int((days - 0.5) * DAY * SECOND)
        for id, _, (state, until_ns) in packs:
            if state == "archived" or (state == "ready" and 0 < until_ns < soon):
                yield id

    def _list(self) -> None:
        if not self._is_listed:
            self._storage.list(FileType.PACK)
            self._is_listed = True

    def _look_at(self, id: str) -> ColdPack | None:
        """Return a pack if it is cold. A missing pack is left for its reader to report."""
        self._repo.job.check()
        info = self._storage.nonstandard_packs.get(id) or self._storage.stat(FileType.PACK, id)
        if info is None or info.storage_class not in self._classes:
            return None
        try:
            availability = self._storage.ask_about(
                FileType.PACK, id, lambda store, key: store.availability(key)
            )
        except MissingFileError:
            return None
        return ColdPack(id, info, availability)
