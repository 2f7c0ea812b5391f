"""Rebuilds the index from the headers of the packs, for `repair index`."""

from collections.abc import Iterable, Iterator

from cloudrestic.errors import DamageError, MissingFileError, StorageError
from cloudrestic.format.ids import short
from cloudrestic.format.index import IndexedPack, compact, digest_listing
from cloudrestic.operations.repair.good_copies import put_back
from cloudrestic.operations.repair.options import RepairResult
from cloudrestic.operations.repair.salvage import read_headers, salvage
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import IndexWriter, read_index_files
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.index.swap import drop_packs
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.text import plural


def repair_index(repo: Session, *, read_all_packs: bool) -> RepairResult:
    """Rebuild the index under an exclusive lock."""
    repo.expect_deletable()
    with repo.maintaining():
        return rebuild_index(repo, read_all_packs=read_all_packs)


def rebuild_index(repo: Session, *, read_all_packs: bool = False) -> RepairResult:
    """Make the index match the packs in the store. The caller holds an exclusive lock.

    This deletes no pack, and it deletes an index file only after its replacement is written.
    """
    old = _OldIndex(repo)
    index = old.index
    inventory = Inventory(repo, index)
    unsound = [pack.id for n, pack in enumerate(index.packs) if not inventory.is_sound(n)]
    if sum(put_back(repo, FileType.PACK, id) for id in unsound):
        inventory = Inventory(repo, index)
    missing = {pack.id for pack in index.packs} - inventory.sizes.keys()
    for id in sorted(missing):
        repo.job.info(f"pack {id} is missing, so it is removed from the index")
    doubted = {
        id: size
        for id, size in inventory.sizes.items()
        if read_all_packs or not (old.is_sure_of(id) and inventory.is_sound(index.number(id)))
    }
    repo.job.info(f"reading the headers of {plural(len(doubted), 'pack')}")
    indexed, broken = _index_by_headers(repo, old, doubted)
    salvaged = salvage(repo, index, broken)
    remaining = index.condemned & inventory.sizes.keys()
    drop_packs(repo, index, missing | doubted.keys(), still_condemned=remaining)
    repo.remove_many(FileType.INDEX, old.damaged_files)
    return RepairResult(
        packs_indexed=indexed,
        packs_dropped=len(missing) + len(broken),
        blobs_salvaged=salvaged.saved,
        blobs_lost=salvaged.lost,
    )


class _OldIndex:
    """Everything that the existing index files claim, even if they are damaged or disagree."""

    def __init__(self, repo: Session) -> None:
        self.index = BlobIndex()
        self.claims: dict[str, set[bytes]] = {}
        self.damaged_files: list[str] = []
        for file in read_index_files(repo):
            try:
                packs = map(compact, self._noting(file.packs))
                self.index.add_file(file.id, packs, file.condemned, is_legacy=file.is_legacy)
            except MissingFileError as error:
                raise StorageError(str(error), "run the command again") from None
            except DamageError as error:
                repo.job.warn(f"replacing index {short(file.id)}: {error}")
                self.damaged_files.append(file.id)
        self._in_intact_files = {n for numbers in self.index.files.values() for n in numbers}

    def is_sure_of(self, id: str) -> bool:
        """Tell whether an intact index file lists this pack, and no file lists it differently."""
        return len(self.claims.get(id, ())) == 1 and self.index.number(id) in self._in_intact_files

    def _noting(self, packs: Iterable[IndexedPack]) -> Iterator[IndexedPack]:
        for pack in packs:
            self.claims.setdefault(pack.id, set()).add(digest_listing(compact(pack)))
            yield pack


def _index_by_headers(
    repo: Session, old: _OldIndex, sizes: dict[str, int]
) -> tuple[int, list[str]]:
    """Index these packs from their headers.

    Return how many of them the old index lacked or had wrong, and the packs whose header is damaged
    but which the old index describes.
    """
    writer = IndexWriter(repo)
    corrected, broken = 0, []
    for id, header in read_headers(repo, sizes):
        if isinstance(header, DamageError):
            repo.job.warn(str(header))
            broken += [id] * (id in old.index)
        else:
            writer.add(header)
            listing = digest_listing(compact(header))
            corrected += not old.is_sure_of(id) or old.claims[id] != {listing}
    writer.flush()
    return corrected, broken
