"""Removing the locks of clients that have died."""

from contextlib import suppress
from functools import cache

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.ids import file_id
from cloudrestic.format.lock import Lock
from cloudrestic.repository.layout import FileType
from cloudrestic.repository.locking import STALE_AFTER, describe
from cloudrestic.repository.repository import Repository
from cloudrestic.runtime import identity


def unlock(repo: Repository, *, remove_all: bool) -> int:
    """Returns how many locks were removed."""
    doomed = list(repo.storage.list(FileType.LOCK)) if remove_all else _stale_locks(repo)
    for id in doomed:
        repo.storage.remove(FileType.LOCK, [id])
    return len(doomed)


def _stale_locks(repo: Repository) -> list[str]:
    now = repo.job.clock.now_ns()
    store_now = cache(lambda: _store_time(repo))

    def is_old(id: str, lock: Lock) -> bool:
        """By the store's clock as well: ours may be ahead, or the holder's behind."""
        if now - lock.time_ns <= STALE_AFTER:
            return False
        info = repo.storage.stat(FileType.LOCK, id)
        if info is None or not info.modified_ns:  # Gone, or a store that tells no times.
            return True
        return store_now() - info.modified_ns > STALE_AFTER

    stale = []
    for id, lock in list(repo.locks.read()):
        if isinstance(lock, DamageError):
            repo.job.warn(f"{lock}; --remove-all removes it")
        elif _holder_is_gone(lock) or is_old(id, lock):
            stale.append(id)
        else:
            repo.job.warn(
                f"kept the lock of {describe(id, lock, now)}, which may be alive;"
                " if you know better, use --remove-all"
            )
    return stale


def _holder_is_gone(lock: Lock) -> bool:
    """A host name and a pid prove nothing by themselves: containers share and reuse both."""
    here = lock.pid_scope and lock.pid_scope == identity.pid_scope()
    return bool(here) and lock.pid > 0 and not identity.process_exists(lock.pid)


def _store_time(repo: Repository) -> int:
    """What the store's clock says of a file written just now."""
    _, probe = repo.locks.seal(exclusive=False)
    try:
        info = repo.storage.stat(FileType.LOCK, repo.storage.save(FileType.LOCK, probe))
    finally:
        with suppress(Error):
            repo.storage.remove(FileType.LOCK, [file_id(probe)])
    return info.modified_ns if info else 0
