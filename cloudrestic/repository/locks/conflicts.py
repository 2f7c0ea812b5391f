"""Finding out whether anyone stands in the way of a lock."""

from cloudrestic.errors import DamageError, LockedError
from cloudrestic.format.lock import Lock
from cloudrestic.repository.locks.expiry import Expiry, holder_is_gone
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.runtime.job import Job


class ConflictFinder:
    def __init__(self, files: LockFiles, expiry: Expiry, job: Job) -> None:
        self._files = files
        self._expiry = expiry
        self._job = job

    def check(self, mode: Mode, turn: str = "") -> set[str]:
        """Raises `LockedError` if a live lock conflicts, and returns the IDs that were listed.

        An old lock that is in nobody's way stays: its holder may be a laptop that will wake.
        """
        while True:
            others, listed = self._files.survey()
            locks = {id: _readable(lock) for id, lock in others.items()}
            rivals = {
                id: lock
                for id, lock in locks.items()
                if mode.conflicts_with(lock) or (turn and lock.turn == turn)
            }
            if not rivals:
                self._files.try_to_remove(id for id in locks if holder_is_gone(locks[id]))
                return listed
            for id, lock in sorted(rivals.items(), key=lambda rival: -rival[1].time_ns):
                if not self._expiry.is_dead(id, lock):
                    raise self._conflict(id, lock)
            self._expiry.clear(rivals)
            for id, lock in rivals.items():
                self._job.warn(f"removed the dead lock of {self._files.describe(id, lock)}")
            # Look again: a holder that woke before the delete has written a new lock.

    def _conflict(self, id: str, lock: Lock) -> LockedError:
        manner = "exclusively " if lock.exclusive else "for a prune " if lock.pruning else ""
        manner = "for a backup of the same bucket " if lock.turn else manner
        return LockedError(
            f"the repository is locked {manner}by {self._files.describe(id, lock)}",
            "wait for it with --retry-lock 10m; if it has died, run `cloudrestic unlock`",
        )


def _readable(lock: Lock | DamageError) -> Lock:
    if isinstance(lock, DamageError):
        raise lock
    return lock
