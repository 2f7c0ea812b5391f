"""All the locks of one operation."""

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
    """A prune holds two leases at once. They do not conflict with each other."""

    def __init__(self, files: LockFiles, window: ConsistencyWindow, job: Job) -> None:
        self.files = files
        self.expiry = Expiry(files, window, job)
        self.rivals = ConflictFinder(files, self.expiry, job)
        self._window = window
        self._job = job
        self._leases: list[Lease] = []
        job.cleanups.append(self)

    @contextmanager
    def holding(self, mode: Mode, patience: float, turn: str = "") -> Iterator[None]:
        """Of those who name the same `turn`, and have some patience, one holds at a time."""
        lease = Lease(mode, self.files, self.rivals, self._window, self._job, turn)
        self._leases.append(lease)
        try:
            lease.acquire(patience)
            yield
        except (LockedError, LockLostError):
            raise  # The store works, and a backup may have yet to see to its snapshot.
        except BaseException as error:
            self._job.fail(error)  # So that unlocking does not wait long for a store that is down.
            raise
        finally:
            lease.release()
            self._leases.remove(lease)

    @contextmanager
    def changing(self, *, settled: bool = True) -> Iterator[None]:
        """Around every write and delete."""
        self.require(settled=settled)
        try:
            yield
        finally:
            for lease in list(self._leases):
                lease.note_change()

    def require(self, *, settled: bool = True) -> None:
        if not (leases := list(self._leases)):
            raise LockLostError("the lock was released before this write")
        for lease in leases:
            lease.require(settled=settled)

    def wait_out_window(self, since: int | None = None) -> None:
        """Until all that was done before the mark shows, and no deleter can be at work unseen."""
        if self._window.seconds:
            self._window.wait(since)
            for lease in self._leases:
                lease.require()

    def confirm(self) -> None:
        """Raises unless our locks have been there all along."""
        for lease in self._leases:
            lease.confirm()

    def seconds_needed(self) -> float:
        return max((lease.hold_left() for lease in self._leases), default=0.0)

    def last_resort(self) -> None:
        for lease in self._leases[::-1]:
            lease.abandon()
