"""Lets an operation read through the bundles, and clears them of files that were deleted."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cloudrestic.errors import Error, StorageError
from cloudrestic.repository.bundles.cache import BundleCache, BundleMemory
from cloudrestic.repository.bundles.files import (
    BUNDLED_TYPES,
    WORTH_BUNDLING,
    BundleFiles,
    BundleGoneError,
    chain_of,
)
from cloudrestic.repository.opening import MemoryCache
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType


def read_through_bundles(repo: Session) -> None:
    """Let a session that has a `MemoryCache` take snapshots and index files from the bundles."""
    if repo.memory and repo.storage.store.takes_any_key:
        for type in BUNDLED_TYPES:
            memory = repo.memory.bundles.setdefault(type, BundleMemory())
            repo.bundles[type] = BundleCache(_files(repo, type), memory, repo.job)


@contextmanager
def bundling(repo: Session, *, is_update: bool, saved: type[Error]) -> Iterator[None]:
    """Wrap the backup of a bucket. It reads through the bundles, and an update then extends them.

    `saved` is the error that the backup raises although it has reached its end.
    """
    if is_update and not repo.cache:
        repo.memory = repo.memory or MemoryCache()
    read_through_bundles(repo)
    to_extend = repo.bundles.values() if is_update else ()
    try:
        yield
    except saved:
        for bundles in to_extend:
            bundles.save()
        raise
    for bundles in to_extend:
        bundles.save()


def tidy_bundles(repo: Session) -> None:
    """Remove the copies of deleted files, and the bundles that were replaced or are damaged."""
    try:
        for type in BUNDLED_TYPES if repo.storage.store.takes_any_key else ():
            with suppress(BundleGoneError):  # An update that merges bundles tidies them too.
                _tidy(repo, type)
    except StorageError as error:
        repo.job.warn(f"cannot remove old bundles: {error}")


def _tidy(repo: Session, type: FileType) -> None:
    files = _files(repo, type)
    if not (stored := files.list()):
        return
    listed, current = repo.storage.list(type), set()
    for bundle in chain_of(stored):
        repo.job.check()
        copies = files.load(bundle)
        needed = [sealed for id, sealed in copies.items() if id in listed]
        if copies and len(needed) == len(copies):
            current.add(bundle)
        elif len(needed) >= WORTH_BUNDLING:
            files.save(bundle.first, bundle.last, needed)
    files.remove(bundle for bundle in stored if bundle not in current)


def _files(repo: Session, type: FileType) -> BundleFiles:
    return BundleFiles(repo.storage, repo.codec.key, type)
