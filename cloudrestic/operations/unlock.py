"""Removes the stale locks that dead clients have left behind."""

from cloudrestic.errors import DamageError
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType


def unlock(repo: Session, *, remove_all: bool) -> int:
    """Remove the stale locks, or every lock with `remove_all`. Return how many were removed."""
    files, expiry = repo.guard.files, repo.guard.expiry
    if remove_all:
        ids = list(repo.storage.list(FileType.LOCK))
        for id in ids:
            files.remove(id)
        return len(ids)
    repo.adopt_stored_window()
    dead = {}
    for id, lock in files.survey().others.items():
        if isinstance(lock, DamageError):
            repo.job.warn(f"{lock}; use `remove_all` to remove it")
        elif expiry.is_dead(id, lock, without_store_clock=True):
            dead[id] = lock
        else:
            repo.job.warn(
                f"kept the lock of {files.describe(id, lock)}, which may be alive;"
                " if you are sure that it is not, use `remove_all`"
            )
    expiry.clear(dead)
    return len(dead)
