"""Reads pack headers directly, and copies the intact blobs out of damaged packs."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from cloudrestic.errors import DamageError, MissingFileError, StorageError
from cloudrestic.format.batch import Batch
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import IndexedPack, check_lengths
from cloudrestic.format.limits import KIB
from cloudrestic.format.pack import decode_header, open_trailer, pack_size, trailer_size
from cloudrestic.repository.index.blob_index import BlobIndex, BlobSet
from cloudrestic.repository.packs.blob_mover import BlobMover, Copy
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.spans import Span
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.workers import map_ahead

_FIRST_GUESS = 16 * KIB


class Salvaged(NamedTuple):
    """The numbers of blobs that were saved and lost."""

    saved: int
    lost: int


def unreadable(error: MissingFileError) -> StorageError:
    """Build the error for a pack that the store withholds. It is not lost, so it must stay."""
    return StorageError(str(error), "make it readable, or move it out of the repository")


def read_headers(
    repo: Session, sizes: Mapping[str, int]
) -> Iterator[tuple[str, IndexedPack | DamageError]]:
    """Yield each pack's ID with the blobs that its header lists, or with the damage found."""
    meter = Meter(repo.job, "repair", len(sizes))

    def read(id: str) -> tuple[str, IndexedPack | DamageError]:
        repo.job.check()
        header = _read_header(repo, id, sizes[id])
        if isinstance(header, DamageError):  # Try again, as it may have been corrupted in transit.
            header = _read_header(repo, id, sizes[id])
        meter.advance()
        return id, header

    return map_ahead(read, sorted(sizes), repo.connections)


def salvage(repo: Session, index: BlobIndex, packs: Collection[str]) -> Salvaged:
    """Copy every intact blob of these packs into new packs, and index the new packs."""
    numbers = {index.number(id) for id in packs}
    saved = {type: BlobSet() for type in BlobType}
    lost = {type: BlobSet() for type in BlobType}
    with BlobMover(repo, BlobReader(repo, index)) as mover:

        def take(type: BlobType, span: Span, copies: Iterator[Copy | DamageError]) -> None:
            for (_, id), copy in zip(span.blobs, copies, strict=True):
                if isinstance(copy, MissingFileError):
                    raise unreadable(copy)
                if isinstance(copy, DamageError):
                    lost[type].add(id)
                elif saved[type].add(id):
                    mover.packs.add(type, Batch.of([copy.sealed]))

        for type in BlobType:
            mover.read(type, index.copies(type, numbers), take)
        mover.flush()
    return Salvaged(sum(map(len, saved.values())), sum(map(len, lost.values())))


def _read_header(repo: Session, id: str, size: int) -> IndexedPack | DamageError:
    def tail(length: int) -> bytes:
        return repo.storage.read(FileType.PACK, id, max(0, size - length), length)

    try:
        end = tail(_FIRST_GUESS)
        if len(end) < (needed := trailer_size(end)) <= size:
            end = tail(needed)
        blobs = decode_header(open_trailer(repo.codec.key, end))
        check_lengths(blobs, allow_compressed=repo.config.compresses)
        if pack_size(blobs) != size:
            raise DamageError("it does not match the size of the file")
    except MissingFileError as error:
        raise unreadable(error) from None
    except DamageError as error:
        return repo.storage.damaged(FileType.PACK, id, f"its header: {error}")
    return IndexedPack(id, blobs)
