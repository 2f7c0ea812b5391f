"""Putting a damaged file back from a good copy, which loses nothing."""

from collections.abc import Iterable

from cloudrestic.format.ids import file_id
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.files import SIZE_LIMITS
from cloudrestic.repository.storage.layout import FileType


def cached_copy(repo: Session, type: FileType, id: str) -> bytes | None:
    data = repo.cache.read(type, id, 0, SIZE_LIMITS[type]) if repo.cache else None
    return data if data and file_id(data) == id else None


def put_back(repo: Session, type: FileType, id: str, others: Iterable[bytes] = ()) -> bool:
    """From the cache, which has snapshots and packs of trees, or else from one of `others`."""
    for data in (cached_copy(repo, type, id), *others):
        if data is not None and file_id(data) == id:
            with repo.guard.changing():
                repo.storage.replace(type, id, data)
            repo.window.wait()
            repo.job.warn(f"put {repo.storage.url(type, id)} back from a copy on this machine")
            return True
    return False
