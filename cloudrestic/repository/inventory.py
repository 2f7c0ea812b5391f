"""The packs that the store has, beside those that the index names."""

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import short
from cloudrestic.repository.blob_index import BlobIndex, Place
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.index_files import load_index
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.usage import Usage
from cloudrestic.runtime.workers import map_ahead


def list_packs(repo: Repository, expected: list[str]) -> dict[str, int]:
    """The size of every pack. Those expected are asked for by name if the listing lacks them."""
    sizes = repo.storage.list(FileType.PACK)
    unlisted = [id for id in expected if id not in sizes]

    def stat(id: str) -> tuple[str, int | None]:
        repo.job.check()
        info = repo.storage.stat(FileType.PACK, id)
        return id, info.size if info else None

    found = map_ahead(stat, unlisted, repo.connections)
    return sizes | {id: size for id, size in found if size is not None}


class Inventory:
    """As of one listing. Make it after loading the index: packs are written before that is."""

    def __init__(self, repo: Repository, index: BlobIndex) -> None:
        self._storage = repo.storage
        self.index = index
        self.sizes = list_packs(repo, [pack.id for pack in index.packs])
        self._is_sound = [self.sizes.get(pack.id) == pack.size for pack in index.packs]

    @property
    def strays(self) -> dict[str, int]:
        """The packs that are in no index."""
        return {id: size for id, size in self.sizes.items() if id not in self.index}

    def is_sound(self, pack: int) -> bool:
        """Whether it is there, with the size that the index gives it."""
        return pack < len(self._is_sound) and self._is_sound[pack]

    def sound(self, places: list[Place]) -> list[Place]:
        """Those copies of a blob that are in sound packs. Raises `DamageError` if none is."""
        if sound := [place for place in places if self.is_sound(place.pack)]:
            return sound
        pack = self.index.packs[places[0].pack]
        size = self.sizes.get(pack.id)
        state = "is missing" if size is None else f"has {size} bytes instead of {pack.size}"
        raise DamageError(f"the pack file {self._storage.url(FileType.PACK, pack.id)} {state}")


def prove_restorable(repo: Repository, tree: str) -> None:
    """Raises `DamageError` unless all that the tree needs is in packs that are there to stay."""
    repo.window.wait()
    index = load_index(repo)
    inventory = Inventory(repo, index)
    for type, id in Usage(BlobReader(repo, index), repo.job).add(bytes.fromhex(tree)):
        if all(map(index.is_condemned, inventory.sound(index.find(type, id)))):
            raise DamageError(f"{type} blob {short(id)} is in a pack that a prune is deleting")
