"""Reads and verifies blobs from packs. If one copy is damaged, the others are tried."""

import itertools
import threading
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial

from cloudrestic.errors import REPAIR_HINT, DamageError, MissingFileError
from cloudrestic.format.batch import RECORD, Batch, Blob
from cloudrestic.format.folders import Folders, naming_tree
from cloudrestic.format.ids import ID_SIZE, BlobType, short
from cloudrestic.format.limits import KIB, MIB
from cloudrestic.format.node import Node
from cloudrestic.format.tree import tree_references
from cloudrestic.repository.index.blob_index import BlobIndex, BlobLocation
from cloudrestic.repository.index.index_files import update_index
from cloudrestic.repository.packs.spans import Span, batch_in, split_span
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_PIECE = 1 * MIB
_STREAMED = 6 * MIB
"""A piece ends with a whole blob, and the last one lives until the next has arrived."""
_BLOCK = 256 * KIB
_CACHED_BLOCK = 64 * KIB
_BLOCKS_KEPT = 64
_MAX_CACHED_PACK = 64 * MIB


class BlobReader:
    """Reads the blobs and trees of a repository. Each is authenticated and checked by its hash."""

    def __init__(self, repo: Session, index: BlobIndex) -> None:
        self.index = index
        self.connections = repo.connections
        self.is_local = repo.storage.store.directory is not None
        self._repo = repo
        self._catching_up = threading.Lock()
        self._has_caught_up = False
        self._codec = repo.codec
        self._storage = repo.storage
        self._transfers = threading.Semaphore(repo.transfers)
        self._not_for_cache: set[int] = set()
        # Trees are small and read one by one, but their neighbours are wanted soon after.
        self._block = lru_cache(_BLOCKS_KEPT)(self._read_trees)

    def find(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """Return the locations of a blob that a snapshot needs.

        A store that lags may show a snapshot before its index, so a miss updates the index once.
        """
        if (places := self.index.find(type, id)) or not self._repo.window.seconds:
            return places
        with self._catching_up:
            if not self._has_caught_up:
                update_index(self._repo, self.index, with_own=False)
                self._has_caught_up = True
        return self.index.find(type, id)

    def locate(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """Do as `find`, but raise `DamageError` if the blob is in no index."""
        if places := self.find(type, id):
            return places
        raise DamageError(f"{type} blob {short(id)} is in no index", REPAIR_HINT)

    def locate_all(self, ids: bytes) -> Iterable[BlobLocation]:
        """Do as `locate` for the concatenated IDs of data blobs, and give each one's first copy."""
        found = self.index.find_all(BlobType.DATA, ids)
        if 0 in found.copies:
            for start in range(0, len(ids), ID_SIZE):
                self.locate(BlobType.DATA, ids[start : start + ID_SIZE])
            return self.index.find_all(BlobType.DATA, ids)
        return found

    def load(self, type: BlobType, id: bytes) -> bytes:
        places = self.locate(type, id)
        if type is BlobType.TREE:
            try:
                return self._open(type, id, places[0], self._tree_bytes(places[0]))
            except DamageError:
                self._distrust_cache(places[0].pack)
        return self._load_any(type, id, places)

    @property
    def folders(self) -> Folders:
        return Folders(partial(self.load, BlobType.TREE))

    def nodes(self, tree_id: bytes) -> Iterator[Node]:
        return self.folders.nodes(tree_id)

    def references(self, tree_id: bytes) -> Iterator[tuple[BlobType, bytes]]:
        """Return the data blobs and subtrees that a tree's nodes refer to."""
        return naming_tree(tree_id, tree_references(self.load(BlobType.TREE, tree_id)))

    def load_sealed(self, type: BlobType, id: bytes, place: BlobLocation) -> Blob:
        """Return one verified copy of a blob, still encrypted. This bypasses the cache."""
        sealed = self.fetch(*place[:3])
        self._open(type, id, place, sealed)
        return Blob(id, sealed, place.uncompressed_length)

    def fetch(self, pack: int, offset: int, length: int) -> bytes:
        """Download part of a pack, without verifying it."""
        with self._transfers:
            return self._storage.read(FileType.PACK, self.index.packs[pack].id, offset, length)

    def load_span(self, span: Span) -> Iterator[tuple[bytes, bytes | DamageError]]:
        """Yield each data blob's ID with its plaintext or error, while the span is downloaded."""
        parts, missing = split_span(span, _PIECE), None
        sizes = [part.length for part in parts]
        pieces = self._storage.read_in_pieces(self.index.packs[span.pack].id, span.offset, sizes)

        def opened(part: Span) -> Iterator[tuple[bytes, bytes | DamageError]]:
            nonlocal missing
            try:
                piece = next(pieces, b"")
            except MissingFileError as error:
                # After the first part the pack is known to exist, so each blob gets another try.
                missing, piece = error if part is parts[0] else None, b""
            blobs = self._codec.open_all(BlobType.DATA, batch_in(part, piece))
            return (
                (id, blob if isinstance(blob, bytes) else self._retry_copies(id, place, missing))
                for (place, id), blob in zip(part.blobs, blobs, strict=True)
            )

        return itertools.chain.from_iterable(map(opened, parts))

    def held_by(self, span: Span) -> int:
        return min(span.length, _STREAMED) if self._storage.store.streams else span.length

    def _retry_copies(
        self, id: bytes, bad: BlobLocation, missing: MissingFileError | None
    ) -> bytes | DamageError:
        """Try the other copies, and this one again in case it was altered in transit."""
        places = self.locate(BlobType.DATA, id)
        if missing and all(place.pack == bad.pack for place in places):
            return missing
        try:
            return self._load_any(BlobType.DATA, id, places)
        except DamageError as error:
            return error

    def _load_any(self, type: BlobType, id: bytes, places: list[BlobLocation]) -> bytes:
        errors = []
        for place in places:
            try:
                return self._open(type, id, place, self.fetch(*place[:3]))
            except DamageError as error:
                errors.append(error)
        raise errors[0]

    def _open(
        self, type: BlobType, id: bytes, place: BlobLocation, sealed: bytes | memoryview
    ) -> bytes:
        try:
            if len(sealed) < place.length:
                raise DamageError("it is cut short")
            record = RECORD.pack(id, 0, place.length, place.uncompressed_length)
            return self._codec.open_blob(type, Batch(sealed, record))
        except DamageError as error:
            url = self._storage.url(FileType.PACK, self.index.packs[place.pack].id)
            message = f"{type} blob {short(id)} in {url} is damaged: {error}"
            raise DamageError(message, REPAIR_HINT) from None

    def _tree_bytes(self, place: BlobLocation) -> bytes:
        pack, offset, length, _ = place
        size = _CACHED_BLOCK if self._is_for_cache(pack) else _BLOCK
        if length > size:
            return self._read_trees(pack, offset, length)
        start = offset % size
        sealed = self._block(pack, offset - start, size)[start : start + length]
        if start + length > size:
            sealed += self._block(pack, offset - start + size, size)[: start + length - size]
        return sealed

    def _is_for_cache(self, pack: int) -> bool:
        """Tell whether a pack is read through the cache, which holds whole packs of only trees."""
        is_barred = pack in self._not_for_cache or self.index.packs[pack].holds_data
        return self._storage.cache is not None and not is_barred

    def _read_trees(self, number: int, offset: int, length: int) -> bytes:
        cache, pack = self._storage.cache, self.index.packs[number]
        if cache and self._is_for_cache(number):
            if (sealed := cache.read(FileType.PACK, pack.id, offset, length)) is not None:
                return sealed
            if pack.size <= _MAX_CACHED_PACK:
                whole = self._storage.load(FileType.PACK, pack.id, limit=_MAX_CACHED_PACK)
                if not cache.write(FileType.PACK, pack.id, whole):
                    self._not_for_cache.add(number)
                return whole[offset : offset + length]
            self._not_for_cache.add(number)
        return self.fetch(number, offset, length)

    def _distrust_cache(self, pack: int) -> None:
        self._not_for_cache.add(pack)
        if self._storage.cache:
            self._storage.cache.evict(FileType.PACK, self.index.packs[pack].id)
