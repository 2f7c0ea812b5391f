"""Replaces a damaged repository file with an intact local copy, so that nothing is lost."""

from collections.abc import Iterable

from cloudrestic.format.ids import file_id
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.files import SIZE_LIMITS
from cloudrestic.repository.storage.layout import FileType


def cached_copy(repo: Session, type: FileType, id: str) -> bytes | None:
    """Return the cache's copy of a file, if there is one and its hash matches the ID."""
    data = repo.cache.read(type, id, 0, SIZE_LIMITS[type]) if repo.cache else None
    return data if data and file_id(data) == id else None


def put_back(repo: Session, type: FileType, id: str, others: Iterable[bytes] = ()) -> bool:
    """Replace a file with an intact copy, and return whether there was one.

    The cache is tried first, which holds snapshots and packs of trees. Then `others` are tried.
    """
    for data in (cached_copy(repo, type, id), *others):
        if data is not None and file_id(data) == id:
            with repo.guard.changing():
                repo.storage.replace(type, id, data)
            repo.window.wait()
            repo.job.warn(f"put {repo.storage.url(type, id)} back from a copy on this machine")
            return True
    return False
