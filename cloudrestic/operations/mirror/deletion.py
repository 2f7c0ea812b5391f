"""Deletes from a mirror's destination the files that its source no longer has.

Snapshots are deleted first, then index files, then packs, then keys.
"""

from collections import Counter
from collections.abc import Mapping

from cloudrestic.operations.mirror.endpoints import Endpoint
from cloudrestic.repository.storage.layout import PRUNE_SEEN_KEY, FileType
from cloudrestic.runtime.text import byte_size, plural

Listings = Mapping[FileType, Mapping[str, int]]

_ORDER = (FileType.SNAPSHOT, FileType.INDEX, FileType.PACK, FileType.KEY)


def follow_deletes(
    complete: Listings, source: Endpoint, destination: Endpoint, *, dry_run: bool
) -> Counter[str]:
    """Delete the surplus files and return the counts.

    `complete` lists the files that the destination now has, which form a complete repository.
    """
    job = destination.job
    surplus = {}
    for type in _ORDER:
        sizes = destination.list(type)
        # List the source again, in case a listing was incomplete, or both locations are the same
        # place under two names.
        kept = complete[type].keys() | source.list(type).keys()
        surplus[type] = {id: size for id, size in sizes.items() if id not in kept}
    if surplus[FileType.SNAPSHOT] and not complete[FileType.SNAPSHOT]:
        job.problem("the source has no snapshot left, so nothing is deleted")
        return Counter()
    if source.repo is None and not _looks_like_a_prune(surplus, source, destination):
        surplus[FileType.INDEX] = surplus[FileType.PACK] = {}
    if destination.repo and any(surplus.values()):
        destination.repo.expect_deletable(dry_run=dry_run)
    can_note = destination.storage.store.takes_any_key and not dry_run
    if can_note and surplus[FileType.PACK]:
        destination.storage.save_named(PRUNE_SEEN_KEY, b"")
    counts: Counter[str] = Counter()
    for type, sizes in surplus.items():
        for id, size in sorted(sizes.items()):
            job.detail(
                f"{'would delete' if dry_run else 'delete'}: {type} {id} ({byte_size(size)})"
            )
        if sizes and not dry_run:
            destination.remove(type, sorted(sizes))
            destination.window.wait()
        counts.update(files_deleted=len(sizes), bytes_deleted=sum(sizes.values()))
    if can_note and _was_interrupted(destination):
        destination.storage.remove_named(PRUNE_SEEN_KEY)
    return counts


def _looks_like_a_prune(surplus: Listings, source: Endpoint, destination: Endpoint) -> bool:
    """Guess, without the password, whether a prune removed the missing index files and packs.

    A prune removes index files and packs together, but so does the repair of a loss. A prune also
    follows the removal of snapshots, or leaves packs that are newer than any snapshot.
    """
    snapshots, indexes, packs = (len(surplus[type]) for type in _ORDER[:3])
    if not (indexes or packs) or (packs and _was_interrupted(destination)):
        return True
    newest = source.storage.last_written
    if indexes and packs and (snapshots or newest(FileType.PACK) > newest(FileType.SNAPSHOT)):
        return True
    what = plural(packs, "pack") if packs else plural(indexes, "index file")
    destination.job.problem(
        f"the source lacks {what} that no prune seems to have removed; not deleting what may be"
        " the last copy. With the password, mirror can verify this"
    )
    return False


def _was_interrupted(destination: Endpoint) -> bool:
    """Tell whether an earlier run had begun to delete packs and did not finish."""
    storage = destination.storage
    return storage.store.takes_any_key and storage.load_named(PRUNE_SEEN_KEY) is not None
