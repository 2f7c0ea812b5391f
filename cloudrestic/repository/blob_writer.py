"""Deduplication: storing the blobs that the repository does not have."""

from collections.abc import Iterable, Sequence
from typing import Self

from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.pack import footprint
from cloudrestic.repository.blob_index import BlobIndex, BlobSet
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.pack_writer import PackWriter
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime.workers import map_ahead

_PACKS_PER_LISTING_PAGE = 1000


class BlobWriter:
    """Safe to use from many threads. A dry run does everything but pack and upload."""

    def __init__(self, repo: Repository, index: BlobIndex, *, dry_run: bool = False) -> None:
        self._repo = repo
        self._index = index
        self._dry_run = dry_run
        self._packs = PackWriter(repo)
        self._written = {type: BlobSet() for type in BlobType}
        self._reused_packs: set[int] = set()
        self._bad_packs: set[int] = set()

    def has(self, type: BlobType, id: bytes) -> bool:
        """Whether the repository had this blob when the index was loaded."""
        for place in self._index.find(type, id):
            if place.pack not in self._bad_packs:
                self._reused_packs.add(place.pack)
                return True
        return False

    def save(
        self, type: BlobType, plaintexts: Sequence[bytes | bytearray]
    ) -> list[tuple[bytes, int]]:
        """The ID of each, and what it adds to a pack: 0 if it was there already."""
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

    def flush(self) -> None:
        """Return when all blobs are stored and indexed."""
        self._packs.flush()

    def distrust(self, type: BlobType, id: bytes) -> None:
        """This blob could not be read: store it and its packs' other blobs anew if they come."""
        self._bad_packs.update(place.pack for place in self._index.find(type, id))

    def find_lost_packs(self) -> list[str]:
        """Packs that blobs were reused from, but that are missing or cut short.

        The index is only a claim. From here on these packs are not relied on again.
        """
        packs = self._index.packs
        reused, self._reused_packs = self._reused_packs, set()
        lost = sorted(self._short_in_store(reused))
        self._bad_packs.update(lost)
        return [packs[number].id for number in lost]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._packs.__exit__(kind, error, traceback)

    def _short_in_store(self, numbers: set[int]) -> Iterable[int]:
        storage, packs = self._repo.storage, self._index.packs
        # Whichever takes fewer round trips: a listing of all packs, or asking for these few.
        pages = 1 + len(packs) // _PACKS_PER_LISTING_PAGE
        if len(numbers) > pages * self._repo.connections:
            sizes = storage.list(FileType.PACK)
            numbers = {n for n in numbers if sizes.get(packs[n].id, 0) < packs[n].size}

        def size_of(number: int) -> tuple[int, int]:
            info = storage.stat(FileType.PACK, packs[number].id)
            return number, info.size if info else 0

        sizes_found = map_ahead(size_of, numbers, self._repo.connections)
        return [number for number, size in sizes_found if size < packs[number].size]
