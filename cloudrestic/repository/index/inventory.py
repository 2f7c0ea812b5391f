"""Compares the packs in the store with the packs that the index lists."""

from collections.abc import Iterable

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.repository.index.blob_index import BlobIndex, BlobLocation
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import map_ahead


def list_files(
    storage: Storage, type: FileType, expected: Iterable[str], job: Job
) -> dict[str, int]:
    """Return the size of every file. An expected file that is not listed is requested by name."""
    sizes = storage.list(type)
    unlisted = [id for id in expected if id not in sizes]

    def stat(id: str) -> tuple[str, int | None]:
        job.check()
        info = storage.stat(type, id)
        return id, info.size if info else None

    found = map_ahead(stat, unlisted, storage.store.connections)
    return sizes | {id: size for id, size in found if size is not None}


class Inventory:
    """The packs that one listing showed.

    Create it after loading the index, because a pack is written before its index file.
    """

    def __init__(self, repo: Session, index: BlobIndex) -> None:
        self._storage = repo.storage
        self.index = index
        self.sizes = list_files(repo.storage, FileType.PACK, (p.id for p in index.packs), repo.job)
        self._is_sound = [self.sizes.get(pack.id) == pack.size for pack in index.packs]

    @property
    def strays(self) -> dict[str, int]:
        """Return the size of each pack that is in no index file."""
        return {id: size for id, size in self.sizes.items() if id not in self.index}

    def is_sound(self, pack: int) -> bool:
        """Return whether the pack exists, with the size that the index gives it."""
        return pack < len(self._is_sound) and self._is_sound[pack]

    def sound(self, places: list[BlobLocation]) -> list[BlobLocation]:
        """Return the copies of a blob that are in sound packs. Raise `DamageError` if none is."""
        if sound := [place for place in places if self.is_sound(place.pack)]:
            return sound
        raise self._fault(places[0].pack)

    def has_to_stay(self, type: BlobType, id: bytes) -> bool:
        """Return whether a new snapshot can rely on this blob."""
        index = self.index
        return any(
            self.is_sound(p.pack) and not index.is_condemned(p) for p in index.find(type, id)
        )

    def expect_all_sound(self) -> None:
        if False in self._is_sound:
            raise self._fault(self._is_sound.index(False))

    def _fault(self, number: int) -> DamageError:
        pack = self.index.packs[number]
        size = self.sizes.get(pack.id)
        state = "is missing" if size is None else f"has {size} bytes instead of {pack.size}"
        return DamageError(f"the pack file {self._storage.url(FileType.PACK, pack.id)} {state}")


def prove_restorable(repo: Session, tree: str) -> None:
    """Raise `DamageError` unless every blob of the tree is in a sound pack that will stay."""
    repo.window.wait()
    index = load_index(repo)
    inventory = Inventory(repo, index)
    for type, id in NeededBlobs(BlobReader(repo, index), repo.job).add(bytes.fromhex(tree)):
        if all(map(index.is_condemned, inventory.sound(index.find(type, id)))):
            raise DamageError(f"{type} blob {short(id)} is in a pack that a prune is deleting")
