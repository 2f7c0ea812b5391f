"""Where each blob is: all index files of a repository, in about 55 bytes a blob."""

import secrets
from typing import NamedTuple

from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import IndexedPack
from cloudrestic.format.pack import pack_size
from cloudrestic.native import BlobTable


class Place(NamedTuple):
    pack: int
    """A number in `BlobIndex.packs`."""
    offset: int
    length: int
    uncompressed_length: int

    @property
    def size(self) -> int:
        """Of the plaintext."""
        return self.uncompressed_length or self.length - OVERHEAD


class PackInfo(NamedTuple):
    id: str
    size: int
    holds_data: bool


class BlobIndex:
    def __init__(self) -> None:
        self.packs: list[PackInfo] = []
        self._numbers: dict[str, int] = {}
        self._tables = {type: BlobTable(secrets.randbits(64)) for type in BlobType}

    def __contains__(self, pack_id: object) -> bool:
        return pack_id in self._numbers

    def add(self, pack: IndexedPack) -> None:
        holds_data = any(blob.type is BlobType.DATA for blob in pack.blobs)
        info = PackInfo(pack.id, pack_size(pack.blobs), holds_data)
        number = self._numbers.setdefault(pack.id, len(self.packs))
        if number == len(self.packs):
            self.packs.append(info)
        else:  # Old versions of restic could spread a pack over several index files.
            known = self.packs[number]
            self.packs[number] = PackInfo(
                pack.id, max(info.size, known.size), holds_data or known.holds_data
            )
        for b in pack.blobs:
            self._tables[b.type].add(b.id, number, b.offset, b.length, b.uncompressed_length)

    def find(self, type: BlobType, id: bytes) -> list[Place]:
        places = self._tables[type].find(id)
        return [Place(*place) for place in places] if places else []


class BlobSet:
    """A set of blob IDs that is as compact as the index."""

    def __init__(self) -> None:
        self._table = BlobTable(secrets.randbits(64))

    def add(self, id: bytes) -> bool:
        """False if it was there already. Atomic, so threads can claim a blob with it."""
        return self._table.add(id, 0, 0, 0, 0)
