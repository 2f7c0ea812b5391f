"""Taking packs out of the index, and then out of the store, so that a late request does no harm.

A client can freeze between its last look at its lock and a request, which then arrives after the
lock was cleared. So packs are first condemned, in an index file that lists none: no backup relies
on them from then on, and nobody pardons them.
"""

from collections import Counter
from collections.abc import Collection, Set

from cloudrestic.format.index import BLOBS_PER_FILE, encode_verdict
from cloudrestic.format.pack import digest_listing
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import IndexWriter, read_index_files
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType

_CONDEMNED_PER_FILE = 100_000


def condemn(repo: Session, packs: Collection[str]) -> list[str]:
    """Returns the index files that say so."""
    ids, step = sorted(packs), _CONDEMNED_PER_FILE
    verdicts = (encode_verdict(ids[start : start + step]) for start in range(0, len(ids), step))
    return [repo.save_document(FileType.INDEX, verdict) for verdict in verdicts]


def drop_packs(repo: Session, index: BlobIndex, dropped: Set[str]) -> None:
    """Replace the index files that name these packs. Needs an exclusive lock.

    Earlier verdicts go too, so `condemn` what is left of their packs first.
    """
    outdated = _outdated_files(index, dropped)
    writer = IndexWriter(repo)
    done = set()
    for file in read_index_files(repo, outdated):
        for pack in file.packs:
            # Entries that disagree on a pack are for `repair index` to judge.
            claim = pack.id, digest_listing(pack.blobs)
            if pack.id not in dropped and claim not in done:
                done.add(claim)
                writer.add(pack)
    writer.flush()
    repo.remove_many(FileType.INDEX, outdated)


def lift_verdicts(repo: Session, verdicts: list[str]) -> None:
    """Once their packs are gone. If anyone is there who may be reading the index, they stay."""
    repo.window.wait()
    repo.guard.confirm()
    if verdicts and not repo.guard.files.survey().others:
        repo.remove(FileType.INDEX, verdicts)


def _outdated_files(index: BlobIndex, dropped: Set[str]) -> list[str]:
    """Full files that are right stay, and so stay in every client's cache.

    Of two that list the same pack neither stays: a frozen client may yet delete one of them.
    """
    mentions = Counter(number for numbers in index.files.values() for number in numbers)
    return [
        id
        for id, numbers in sorted(index.files.items())
        if id in index.verdicts
        or id in index.legacy_files
        or sum(index.packs[n].blobs for n in numbers) < BLOBS_PER_FILE // 2
        or any(mentions[n] > 1 or index.packs[n].id in dropped for n in numbers)
    ]
