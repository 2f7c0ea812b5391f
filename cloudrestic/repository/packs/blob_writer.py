"""Deduplicates blobs, and stores those that the repository does not have yet."""

from collections.abc import Sequence
from itertools import compress
from operator import not_
from typing import Self

from cloudrestic.format.batch import RECORD, Batch, Blob, Bytes
from cloudrestic.format.ids import ID_SIZE, BlobType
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
    def reused_packs(self) -> set[str]:
        """Return the packs whose blobs were reused, as far as they are confirmed to exist."""
        return {self._index.packs[n].id for n, is_sound in self._is_sound.items() if is_sound}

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

    def has_all(self, type: BlobType, ids: bytes) -> bool:
        """Do as `has` for concatenated IDs, and return whether it holds for all of them."""
        return all(self._has_each(type, ids, ID_SIZE))

    def save(self, type: BlobType, plaintexts: Sequence[Bytes]) -> list[tuple[bytes, int]]:
        """Save blobs. Return each one's ID and the bytes that it adds to a pack: 0 if not new."""
        batch, stored = self.save_batch(type, Batch.of([Blob(b"", text) for text in plaintexts]))
        sizes = {id: footprint(*lengths) for id, _, *lengths in RECORD.iter_unpack(stored)}
        return [(id, sizes.pop(id, 0)) for id, *_ in RECORD.iter_unpack(batch.records)]

    def save_batch(self, type: BlobType, plaintexts: Batch) -> tuple[Batch, bytes]:
        """Save blobs. Return the batch with their IDs, and the records of the new sealed blobs."""
        batch = self._repo.codec.identify(plaintexts)
        known = self._has_each(type, batch.records, RECORD.size)
        return batch, self.store(type, batch.select(map(not_, known)) if any(known) else batch)

    def store(self, type: BlobType, plaintexts: Batch) -> bytes:
        """Store blobs whose IDs are known, and which `has` did not find.

        Return the records of the sealed blobs. Those that were stored before are left out.
        """
        new = plaintexts._replace(records=self._written[type].add_new(plaintexts.records))
        if not new.records:
            return b""
        sealed = self._repo.codec.seal(type, new)
        if not self._dry_run:
            self._packs.add(type, sealed)
        return sealed.records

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

    def _has_each(self, type: BlobType, ids: bytes, step: int) -> Sequence[int]:
        """Do as `has` for the ID at every `step` bytes, in one go unless a pack is in doubt."""
        found = self._index.find_all(type, ids, step)
        copies = found.copies.tolist()
        if packs := set(compress(found.packs, copies)):
            is_usual = max(copies) == 1 and not (self._eager or self._index.condemned)
            if not is_usual or False in map(self._is_sound.get, packs):
                return [self.has(type, ids[at : at + ID_SIZE]) for at in range(0, len(ids), step)]
            self._unconfirmed.update(packs)
        return copies

    def _is_in_store(self, number: int) -> bool:
        pack = self._index.packs[number]
        info = self._repo.storage.stat(FileType.PACK, pack.id)
        return info is not None and info.size >= pack.size
