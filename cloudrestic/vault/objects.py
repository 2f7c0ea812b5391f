"""Reads objects from a vault's repository, and verifies every block against its ID."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.repository.trees.file_content import BlobCache
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import map_ahead
from cloudrestic.vault import limits
from cloudrestic.vault.block_store import BlockStore
from cloudrestic.vault.config import RepositoryFormat
from cloudrestic.vault.ids import Block, Section, Stored, parse_object_id
from cloudrestic.vault.listings import VaultEntry, decode_directory, decode_list

DAMAGE_HINT = (
    "restore the block from another copy, or run `cloudrestic vault backup --force` where its file"
    " still exists; `cloudrestic vault check` finds all damage"
)

KEPT_BYTES = 48 << 20


def hint_for(error: DamageError) -> str:
    """Return the hint for damage. A block can be intact and still have invalid content."""
    if error.hint == DAMAGE_HINT:
        return DAMAGE_HINT
    return "`cloudrestic vault restore` restores everything else"


class Piece(NamedTuple):
    """A byte range of a block or of inline content."""

    holder: Block | bytes
    holder_size: int
    offset: int
    length: int


class Pieces:
    """An object's content, as a sequence of pieces."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.all = pieces
        self._ends = list(itertools.accumulate(piece.length for piece in pieces))
        self.size = self._ends[-1] if pieces else 0

    def cut(self, start: int, length: int) -> list[Piece]:
        """Return the pieces of a byte range. The range is cut off at the end of the object."""
        found, end = [], min(start + length, self.size)
        for number in range(bisect.bisect_right(self._ends, start), len(self.all)):
            if start >= end:
                break
            piece, stop = self.all[number], min(end, self._ends[number])
            offset = piece.offset + piece.length - (self._ends[number] - start)
            found += [piece._replace(offset=offset, length=stop - start)] * (stop > start)
            start = stop
        return found


class VaultObjectReader:
    """Reads objects and directories, and caches recent blocks. It is thread-safe."""

    def __init__(self, blocks: BlockStore, format: RepositoryFormat, job: Job) -> None:
        self.connections = blocks.store.connections
        self._blocks = blocks
        self._codec = format.codec()
        self._largest = format.max_block_size
        self._job = job
        self._recent = BlobCache(KEPT_BYTES)

    def pieces(self, id: str, size: int | None = None) -> Pieces:
        """Resolve an object ID into pieces.

        This reads the object's lists. It reads a data block only if its length is not known from
        `size` or a list.
        """
        return self._resolve(parse_object_id(id), size, 0, itertools.count())

    def directory(self, id: str) -> list[VaultEntry]:
        return decode_directory(self._text(self.pieces(id)))

    def content(self, pieces: Sequence[Piece]) -> Iterator[bytes]:
        def load(piece: Piece) -> bytes:
            return self.load(piece, keep=True)[piece.offset : piece.offset + piece.length]

        return map_ahead(load, pieces, 2) if len(pieces) > 1 else map(load, pieces)

    def load(self, piece: Piece, *, keep: bool = False) -> bytes:
        """Return the whole block or inline content that holds the piece."""
        if isinstance(holder := piece.holder, bytes):
            return holder
        data = self._block(holder, keep=keep)
        if len(data) != piece.holder_size:
            raise DamageError(f"block {holder.name} has {len(data)} bytes, not {piece.holder_size}")
        return data

    def fault_of_presence(self, piece: Piece) -> DamageError | None:
        """Return an error if the piece's block is missing or has the wrong size. It is not read."""
        if isinstance(holder := piece.holder, bytes):
            return None
        self._job.check()
        size = self._blocks.size(holder.name)
        state = "is missing" if size is None else f"has {size} bytes, not {piece.holder_size}"
        return None if size == piece.holder_size else self._damage(holder, state)

    def _resolve(
        self, id: bytes | Stored | Section, size: int | None, depth: int, counter: Iterator[int]
    ) -> Pieces:
        if depth > limits.NESTING or next(counter) > limits.PIECES:
            raise DamageError("its lists are nested too deeply, or have too many parts")
        if isinstance(id, bytes):
            found = [Piece(id, len(id), 0, len(id))]
        elif isinstance(id, Section):
            whole = self._resolve(parse_object_id(id.of), None, depth + 1, counter)
            found = whole.cut(id.start, id.length)
        elif not id.level:
            length = len(self._block(id.block, keep=True)) if size is None else size
            found = [Piece(id.block, length, 0, length)]
        else:
            listing = self._resolve(Stored(id.block, id.level - 1), None, depth + 1, counter)
            found = [
                piece
                for length, part in decode_list(self._text(listing))
                for piece in self._resolve(parse_object_id(part), length, depth + 1, counter).all
            ]
        pieces = Pieces(found)
        if size not in (None, pieces.size):
            raise DamageError(f"it has {pieces.size} bytes where {size} are expected")
        return pieces

    def _text(self, pieces: Pieces) -> bytes:
        if pieces.size > limits.LISTING:
            raise DamageError(f"it is above the limit of {limits.LISTING >> 20} MiB")
        return b"".join(self.content(pieces.all))

    def _block(self, block: Block, *, keep: bool) -> bytes:
        self._job.check()
        key = block.name.encode() + block.key
        if (data := self._recent.get(key)) is None:
            try:
                data = self._fetch(block)
            except DamageError:
                data = self._fetch(block)  # It may have been corrupted in transit.
            if keep:
                self._recent.put(key, data)
        return data

    def _fetch(self, block: Block) -> bytes:
        if self._codec.format.has_object_keys and not block.key:
            raise DamageError(f"the ID of block {block.name} lacks its key", "give the whole ID")
        if (stored := self._blocks.get(block.name, self._largest)) is None:
            raise self._damage(block, "is missing")
        try:
            return self._codec.open(block, stored)
        except DamageError as error:
            raise self._damage(block, f"is damaged: {error}") from None

    def _damage(self, block: Block, state: str) -> DamageError:
        return DamageError(f"the block {self._blocks.url(block.name)} {state}", DAMAGE_HINT)
