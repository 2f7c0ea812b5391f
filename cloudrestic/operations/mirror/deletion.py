"""Following the source's deletes: snapshots, then indexes, then packs, then keys."""

from collections import Counter
from collections.abc import Mapping

from cloudrestic.operations.mirror.ends import End
from cloudrestic.repository.layout import FileType
from cloudrestic.runtime.text import byte_size, plural

Listings = Mapping[FileType, Mapping[str, int]]

_ORDER = (FileType.SNAPSHOT, FileType.INDEX, FileType.PACK, FileType.KEY)
_PRUNE_SEEN = "cloudrestic/mirror-deleting"
"""An empty file. It tells the rerun of an interrupted mirror that index files had gone too."""


def follow_deletes(
    source: Listings, destination: End, *, is_audited: bool, dry_run: bool
) -> Counter[str]:
    """`source` is what the destination has been given, and makes a whole repository."""
    job = destination.job
    surplus = {
        type: {id: size for id, size in destination.list(type).items() if id not in source[type]}
        for type in _ORDER
    }
    if surplus[FileType.SNAPSHOT] and not source[FileType.SNAPSHOT]:
        job.problem("the source has no snapshot left, so nothing is deleted")
        return Counter()
    if not is_audited and not _looks_like_a_prune(surplus, destination):
        surplus[FileType.INDEX] = surplus[FileType.PACK] = {}
    can_note = destination.storage.store.takes_any_key and not dry_run
    if can_note and surplus[FileType.PACK]:
        destination.storage.save_named(_PRUNE_SEEN, b"")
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
        destination.storage.remove_named(_PRUNE_SEEN)
    return counts


def _looks_like_a_prune(surplus: Listings, destination: End) -> bool:
    """A prune takes packs and index files together. Where only one kind is gone, it may be lost."""
    indexes, packs = len(surplus[FileType.INDEX]), len(surplus[FileType.PACK])
    if bool(indexes) == bool(packs) or (packs and _was_interrupted(destination)):
        return True
    what = plural(packs, "pack") if packs else plural(indexes, "index file")
    destination.job.problem(
        f"the source lacks {what} that no prune seems to have removed; not deleting what may be"
        " the last copy. With the password, mirror can tell"
    )
    return False


def _was_interrupted(destination: End) -> bool:
    storage = destination.storage
    return storage.store.takes_any_key and storage.load_named(_PRUNE_SEEN) is not None
