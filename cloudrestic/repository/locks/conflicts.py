"""Checks whether another client's lock conflicts with the lock that this client wants."""

from cloudrestic.errors import DamageError, LockedError
from cloudrestic.format.lock import Lock
from cloudrestic.repository.locks.expiry import Expiry, holder_is_gone
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.runtime.job import Job


class ConflictFinder:
    """Looks for conflicting locks, and removes those whose holders are dead."""

    def __init__(self, files: LockFiles, expiry: Expiry, job: Job) -> None:
        self._files = files
        self._expiry = expiry
        self._job = job

    def check(self, mode: Mode, turn: str = "") -> set[str]:
        """Raise `LockedError` if a live lock conflicts. Otherwise return the IDs that were listed.

        An old lock that conflicts with nothing is kept: its holder may be a laptop that will wake
        up.
        """
        while True:
            others, listed = self._files.survey()
            locks = {id: _readable(lock) for id, lock in others.items()}
            conflicts = {
                id: lock
                for id, lock in locks.items()
                if mode.conflicts_with(lock) or (turn and lock.turn == turn)
            }
            if not conflicts:
                self._files.try_to_remove(id for id in locks if holder_is_gone(locks[id]))
                return listed
            for id, lock in sorted(conflicts.items(), key=lambda conflict: -conflict[1].time_ns):
                if not self._expiry.is_dead(id, lock):
                    raise self._conflict(id, lock)
            self._expiry.clear(conflicts)
            for id, lock in conflicts.items():
                self._job.warn(f"removed the dead lock of {self._files.describe(id, lock)}")
            # Look again: a holder that woke before the delete has written a new lock.

    def _conflict(self, id: str, lock: Lock) -> LockedError:
        manner = "exclusively " if lock.exclusive else "for a prune " if lock.pruning else ""
        manner = "for a backup of the same bucket " if lock.turn else manner
        return LockedError(
            f"the repository is locked {manner}by {self._files.describe(id, lock)}",
            "set `retry_lock` to wait for it; if that process has died, run `cloudrestic unlock`",
        )


def _readable(lock: Lock | DamageError) -> Lock:
    if isinstance(lock, DamageError):
        raise lock
    return lock
