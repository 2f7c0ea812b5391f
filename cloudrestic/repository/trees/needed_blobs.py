"""Marks the blobs that snapshots need, using one byte of memory per blob."""

from collections import deque
from collections.abc import Iterator

from cloudrestic.errors import REPAIR_HINT, DamageError
from cloudrestic.format.ids import BlobType, short
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.runtime.job import Job


class NeededBlobs:
    """The set of blobs that can be reached from the trees that were added."""

    def __init__(self, reader: BlobReader, job: Job) -> None:
        self._reader = reader
        self._serial = reader.index.serial
        self._job = job
        self._marks = {type: bytearray() for type in BlobType}

    def needs(self, type: BlobType, id: bytes) -> bool:
        serial, marks = self._serial(type, id), self._marks[type]
        return serial is not None and serial < len(marks) and marks[serial] == 1

    def add(self, root: bytes) -> Iterator[tuple[BlobType, bytes]]:
        """Lazily mark everything that a tree leads to, and yield each newly marked blob.

        This raises `DamageError` for a blob that is in no index, and for a tree that cannot be
        read.
        """
        trees = [root]
        while trees:
            if self.mark(BlobType.TREE, tree := trees.pop()):
                self._job.check()
                yield BlobType.TREE, tree
                for type, id in self._reader.references(tree):
                    if type is BlobType.TREE:
                        trees.append(id)
                    elif self.mark(type, id):
                        yield type, id

    def add_all(self, root: bytes) -> None:
        deque(self.add(root), maxlen=0)

    def mark(self, type: BlobType, id: bytes) -> bool:
        """Mark one blob, but not what it refers to. Return False if it was marked already."""
        serial, marks = self._serial(type, id), self._marks[type]
        if serial is None:
            raise DamageError(f"{type} blob {short(id)} is in no index", REPAIR_HINT)
        if serial >= len(marks):
            marks += bytes(serial + 1 - len(marks))
        is_new, marks[serial] = not marks[serial], 1
        return is_new
