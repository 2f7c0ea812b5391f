"""Holds the location of every blob in memory, in about 49 bytes per blob."""

import secrets
import struct
from collections.abc import Collection, Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

from cloudrestic.format.batch import RECORD
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.ids import ID_SIZE, BlobType
from cloudrestic.format.index import CompactPack, IndexedPack, compact
from cloudrestic.format.pack import footprint
from cloudrestic.native import BlobTable

_as_tuple = tuple.__new__
"""This takes a third of the time of a named tuple's own constructor."""
_ANSWER = struct.Struct("=4x4I")


class BlobLocation(NamedTuple):
    """Where one copy of a blob is stored."""

    pack: int
    """The pack's position in `BlobIndex.packs`."""
    offset: int
    length: int
    uncompressed_length: int

    @property
    def size(self) -> int:
        """Return the size of the plaintext."""
        return self.uncompressed_length or self.length - OVERHEAD

    @property
    def footprint(self) -> int:
        """Return the bytes that the blob takes in its pack, including its entry in the header."""
        return footprint(self.length, self.uncompressed_length)


class Located:
    """Where many blobs are stored, in 20 bytes each. The attributes have a number for each."""

    def __init__(self, answers: bytes) -> None:
        self._answers = answers
        numbers = memoryview(answers).cast("I")
        self.copies = numbers[0::5]
        self.packs = numbers[1::5]
        """The pack of the oldest copy, if there is one."""

    def __iter__(self) -> Iterator[BlobLocation]:
        """Yield the location of each blob's oldest copy."""
        return map(_as_tuple, repeat(BlobLocation), _ANSWER.iter_unpack(self._answers))


class PackInfo(NamedTuple):
    """What the index says about one pack."""

    id: str
    size: int
    blobs: int
    holds_data: bool
    holds_trees: bool
    holds_uncompressed: bool


class BlobIndex:
    """The content of all index files of a repository."""

    def __init__(self) -> None:
        self.packs: list[PackInfo] = []
        self.files: dict[str, list[int]] = {}
        """The numbers of the packs that each index file lists."""
        self.condemned: set[str] = set()
        """The packs that a prune may delete at any time. They can be read, but not relied on."""
        self.verdicts: set[str] = set()
        """The index files that mark packs as condemned."""
        self.legacy_files: set[str] = set()
        self.listed_at = 0
        self.has_lost_files = False
        """Whether a loaded index file has since been deleted, which leaves invalid entries here."""
        self.is_outdated = False
        """Whether files were deleted or packs were condemned since the index was first loaded."""
        self._numbers: dict[str, int] = {}
        self._tables = {type: BlobTable(secrets.randbits(64)) for type in BlobType}

    def __contains__(self, pack_id: object) -> bool:
        return pack_id in self._numbers

    def number(self, pack_id: str) -> int:
        return self._numbers[pack_id]

    def add_file(
        self, id: str, packs: Iterable[CompactPack], condemned: Collection[str], *, is_legacy: bool
    ) -> None:
        if is_legacy:
            self.legacy_files.add(id)
        if condemned:
            self.condemned.update(condemned)
            self.verdicts.add(id)
        self.files[id] = [self.add_compact(pack) for pack in packs]

    def add(self, pack: IndexedPack) -> int:
        """Add a pack, and return its number."""
        return self.add_compact(compact(pack))

    def add_compact(self, pack: CompactPack) -> int:
        count = (len(pack.data) + len(pack.trees)) // RECORD.size
        info = PackInfo(
            pack.id, pack.size, count, bool(pack.data), bool(pack.trees), pack.holds_uncompressed
        )
        number = self._numbers.setdefault(pack.id, len(self.packs))
        if number == len(self.packs):
            self.packs.append(info)
        else:  # Old versions of restic could spread a pack over several index files.
            self.packs[number] = PackInfo._make(map(max, info, self.packs[number]))
        self._tables[BlobType.DATA].extend(number, pack.data)
        self._tables[BlobType.TREE].extend(number, pack.trees)
        return number

    def find(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """Return the location of each copy of a blob."""
        places = self._tables[type].find(id)
        return [_as_tuple(BlobLocation, place) for place in places] if places else []

    def find_all(self, type: BlobType, ids: bytes, step: int = ID_SIZE) -> Located:
        """Look up many blobs. An ID starts at every `step` bytes, so records can serve as IDs."""
        return Located(self._tables[type].locate(ids, step))

    def is_condemned(self, place: BlobLocation) -> bool:
        return self.packs[place.pack].id in self.condemned

    def serial(self, type: BlobType, id: bytes) -> int | None:
        """Return a small number that identifies the blob within its type, and never changes."""
        return self._tables[type].first(id)

    def copies(
        self, type: BlobType, packs: Collection[int]
    ) -> Iterator[tuple[BlobLocation, bytes]]:
        """Yield the location and ID of every blob in these packs, usually pack by pack."""
        table = self._tables[type]
        for number in range(len(table) if packs else 0):
            record = table[number]
            if record[1] in packs:
                yield BlobLocation(*record[1:]), record[0]


class BlobSet:
    """A set of blob IDs that is as compact as the index."""

    def __init__(self) -> None:
        self._table = BlobTable(secrets.randbits(64))

    def __len__(self) -> int:
        return len(self._table)

    def __contains__(self, id: bytes) -> bool:
        return self._table.first(id) is not None

    def add(self, id: bytes) -> bool:
        """Add an ID, and return whether it is new. This is atomic, so threads can claim blobs."""
        return self._table.add(id)

    def add_new(self, records: bytes) -> bytes:
        """Do as `add` for the ID in each record, and return the records that are new."""
        return self._table.add_new(records)
