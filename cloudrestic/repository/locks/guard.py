"""Holds the locks of one operation, and checks them before each write or delete."""

from collections.abc import Iterator
from contextlib import contextmanager

from cloudrestic.errors import LockedError, LockLostError
from cloudrestic.repository.locks.conflicts import ConflictFinder
from cloudrestic.repository.locks.expiry import Expiry
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.repository.locks.lease import Lease
from cloudrestic.repository.storage.consistency import ConsistencyWindow
from cloudrestic.runtime.job import Job


class Guard:
    """The leases of one operation. A prune holds two at once, which do not conflict."""

    def __init__(self, files: LockFiles, window: ConsistencyWindow, job: Job) -> None:
        self.files = files
        self.expiry = Expiry(files, window, job)
        self.conflicts = ConflictFinder(files, self.expiry, job)
        self._window = window
        self._job = job
        self._leases: list[Lease] = []
        job.cleanups.append(self)

    @contextmanager
    def holding(self, mode: Mode, patience: float, turn: str = "") -> Iterator[None]:
        """Hold a lock for a block, after waiting up to `patience` seconds for it.

        Clients that pass the same `turn`, and some patience, hold their locks one at a time.
        """
        lease = Lease(mode, self.files, self.conflicts, self._window, self._job, turn)
        self._leases.append(lease)
        try:
            lease.acquire(patience)
            yield
        except (LockedError, LockLostError):
            raise  # The store works, and a backup may still have to check its snapshot.
        except BaseException as error:
            self._job.fail(error)  # So that unlocking does not wait long for a store that is down.
            raise
        finally:
            lease.release()
            self._leases.remove(lease)

    @contextmanager
    def changing(self, *, settled: bool = True) -> Iterator[None]:
        """Wrap a write or a delete: check the locks before it, and note the change after it."""
        self.require(settled=settled)
        try:
            yield
        finally:
            for lease in list(self._leases):
                lease.note_change()

    def require(self, *, settled: bool = True) -> None:
        """Wait until it is safe to write, or raise if a lock is lost. See `Lease.require`."""
        if not (leases := list(self._leases)):
            raise LockLostError("the lock was released before this write")
        for lease in leases:
            lease.require(settled=settled)

    def wait_out_window(self, since: int | None = None) -> None:
        """Wait until all changes before the mark are visible, and no unseen client is deleting."""
        if self._window.seconds:
            self._window.wait(since)
            for lease in self._leases:
                lease.require()

    def confirm(self) -> None:
        """Raise unless the store confirms that the locks have been there all along."""
        for lease in self._leases:
            lease.confirm()

    def seconds_needed(self) -> float:
        """Return how long the locks must still be held before they can be released."""
        return max((lease.hold_left() for lease in self._leases), default=0.0)

    def last_resort(self) -> None:
        """Release the locks without waiting, where that is safe. The job calls this if it hangs."""
        for lease in self._leases[::-1]:
            lease.abandon()
