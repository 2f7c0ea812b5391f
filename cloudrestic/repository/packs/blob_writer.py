"""Deduplicates blobs, and stores those that the repository does not have yet."""

from collections.abc import Sequence
from typing import Self

from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.pack import footprint
from cloudrestic.repository.index.blob_index import BlobIndex, BlobSet
from cloudrestic.repository.packs.pack_writer import PackWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.workers import map_ahead

_PACKS_PER_LISTING_PAGE = 1000


class BlobWriter:
    """Saves blobs to a repository. It is thread-safe.

    The index only claims that a blob exists, so every pack whose blobs are reused is looked for in
    the store. `confirm_reuse` does that for all packs together. With `eager`, each pack is checked
    when it is first needed. A dry run does everything except pack and upload.
    """

    def __init__(
        self, repo: Session, index: BlobIndex, *, dry_run: bool = False, eager: bool = False
    ) -> None:
        self._repo = repo
        self._index = index
        self._dry_run = dry_run
        self._eager = eager
        self._packs = PackWriter(repo)
        self._written = {type: BlobSet() for type in BlobType}
        self._is_sound: dict[int, bool] = {}
        self._unconfirmed: set[int] = set()
        self._missed: set[int] = set()

    @property
    def unsent(self) -> int:
        return self._packs.unsent

    @property
    def stored_packs(self) -> set[str]:
        return self._packs.stored.copy()

    @property
    def lost_packs(self) -> list[str]:
        """Return the missing or damaged packs that held the only copy of a needed blob."""
        return [self._index.packs[number].id for number in sorted(self._missed)]

    def has(self, type: BlobType, id: bytes) -> bool:
        """Return whether the repository had this blob when the index was loaded."""
        places = self._index.find(type, id)
        if self._index.condemned:
            places = [place for place in places if not self._index.is_condemned(place)]
        for place in places:
            if place.pack not in self._is_sound:
                # Several copies may mean that one was lost earlier, so check the pack now.
                if not self._eager and len(places) == 1:
                    self._unconfirmed.add(place.pack)
                    return True
                self._is_sound.setdefault(place.pack, self._is_in_store(place.pack))
            if self._is_sound[place.pack]:
                return True
        if places:
            self._missed.add(places[0].pack)
        return False

    def save(
        self, type: BlobType, plaintexts: Sequence[bytes | bytearray]
    ) -> list[tuple[bytes, int]]:
        """Save blobs. Return each one's ID and the bytes that it adds to a pack: 0 if not new."""
        claim = self._written[type].add
        ids = list(map(blob_id, plaintexts))
        new = {
            id: plaintext
            for id, plaintext in zip(ids, plaintexts, strict=True)
            if not self.has(type, id) and claim(id)
        }
        sealed = self._repo.codec.seal_blobs(type, new) if new else []
        if sealed and not self._dry_run:
            self._packs.add(type, sealed)
        sizes = {blob.id: footprint(len(blob.data), blob.uncompressed_length) for blob in sealed}
        return [(id, sizes.pop(id, 0)) for id in ids]

    def is_too_late(self, size: int) -> bool:
        return self._packs.is_too_late(size)

    def flush(self) -> None:
        """Wait until all blobs are stored and indexed."""
        self._packs.flush()

    def distrust(self, type: BlobType, id: bytes) -> None:
        """Stop reusing any blob from the packs of this blob, which could not be read."""
        self._is_sound.update((place.pack, False) for place in self._index.find(type, id))

    def confirm_reuse(self) -> bool:
        """Return whether all reused packs exist. If not, all blobs must be saved again."""
        storage, packs = self._repo.storage, self._index.packs
        relied_on, self._unconfirmed = self._unconfirmed, set()
        # List all packs or ask for each of these, whichever takes fewer round trips.
        pages = 1 + len(packs) // _PACKS_PER_LISTING_PAGE
        if len(relied_on) > pages * self._repo.connections:
            sizes = storage.list(FileType.PACK)
            for number in relied_on:
                if sizes.get(packs[number].id, 0) >= packs[number].size:
                    self._is_sound.setdefault(number, True)
        unknown = list(relied_on - self._is_sound.keys())
        answers = map_ahead(self._is_in_store, unknown, self._repo.connections)
        self._is_sound.update(zip(unknown, answers, strict=True))
        return all(self._is_sound[number] for number in relied_on)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._packs.__exit__(kind, error, traceback)

    def _is_in_store(self, number: int) -> bool:
        pack = self._index.packs[number]
        info = self._repo.storage.stat(FileType.PACK, pack.id)
        return info is not None and info.size >= pack.size
