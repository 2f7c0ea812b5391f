"""Removes packs from the index before they are deleted, so that a late request does no harm.

A client can freeze between checking its lock and sending a request, which then arrives after the
lock was cleared. So packs are first *condemned*: their IDs are written to a *verdict*, an index
file that lists no blobs. From then on no backup relies on those packs, and this is never undone.
"""

from collections import Counter
from collections.abc import Collection, Set

from cloudrestic.format.index import BLOBS_PER_FILE, compact, digest_listing, encode_condemned
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import IndexWriter, read_index_files
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_CONDEMNED_PER_FILE = 100_000
_FILES_WORTH_JOINING = 20


def condemn(repo: Session, packs: Collection[str]) -> list[str]:
    """Mark packs as about to be deleted, and return the IDs of the verdicts."""
    ids, step = sorted(packs), _CONDEMNED_PER_FILE
    verdicts = (encode_condemned(ids[start : start + step]) for start in range(0, len(ids), step))
    return [repo.save_document(FileType.INDEX, verdict) for verdict in verdicts]


def drop_packs(
    repo: Session,
    index: BlobIndex,
    dropped: Set[str],
    *,
    still_condemned: Collection[str],
    to_delete: Collection[str] = (),
) -> list[str]:
    """Rewrite the index without the `dropped` packs. This needs an exclusive lock.

    The rewrite removes the earlier verdicts, so those of their packs that may still exist, the
    `still_condemned`, first get a new one. Then `to_delete` is condemned: the packs that the caller
    deletes next. Returns the verdicts on `to_delete`, which the caller passes to `lift_verdicts`.
    """
    condemn(repo, still_condemned)
    verdicts = condemn(repo, to_delete)
    outdated = _outdated_files(index, dropped)
    writer = IndexWriter(repo)
    done = set()
    for file in read_index_files(repo, outdated):
        for pack in file.packs:
            # Entries that disagree about a pack are all kept, for `repair index` to decide.
            claim = pack.id, digest_listing(compact(pack))
            if pack.id not in dropped and claim not in done:
                done.add(claim)
                writer.add(pack)
    writer.flush()
    repo.remove_many(FileType.INDEX, outdated)
    return verdicts


def lift_verdicts(repo: Session, verdicts: list[str]) -> None:
    """Remove verdicts whose packs are deleted, unless another client may be reading the index."""
    repo.window.wait()
    repo.guard.confirm()
    if verdicts and not repo.guard.files.survey().others:
        repo.remove(FileType.INDEX, verdicts)


def is_fragmented(index: BlobIndex) -> bool:
    """Return whether so many index files are small that joining them is worth a rewrite."""
    return sum(_is_small(index, id) for id in index.files) >= _FILES_WORTH_JOINING


def _is_small(index: BlobIndex, id: str) -> bool:
    return sum(index.packs[n].blobs for n in index.files[id]) < BLOBS_PER_FILE // 2


def _outdated_files(index: BlobIndex, dropped: Set[str]) -> list[str]:
    """Return the index files to rewrite.

    Full files that are still correct stay, and so also stay in every client's cache. If two files
    list the same pack, neither stays, because a frozen client may still delete one of them.
    """
    mentions = Counter(number for numbers in index.files.values() for number in numbers)
    return [
        id
        for id, numbers in sorted(index.files.items())
        if id in index.verdicts
        or id in index.legacy_files
        or _is_small(index, id)
        or any(mentions[n] > 1 or index.packs[n].id in dropped for n in numbers)
    ]
