"""Decides how long a holder may rely on its lock, and when others may treat the lock as dead."""

from cloudrestic.format.lock import Lock
from cloudrestic.repository.locks.files import LockFiles, Mode
from cloudrestic.repository.storage.consistency import ConsistencyWindow
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime import identity
from cloudrestic.runtime.clock import MINUTE, SECOND
from cloudrestic.runtime.job import Job

TRUSTED_FOR = 20 * MINUTE
STALE_AFTER = 30 * MINUTE
"""restic treats a lock as stale after the same time."""
PAST_DEADLINE = 2 * MINUTE

_PROBE_PAUSES = (0.2, 1.0, 4.0)


def trusted_for(lock: Lock) -> int:
    """Return the nanoseconds for which the holder may rely on a lock without renewing it."""
    deadline = lock.deadline_ns
    return TRUSTED_FOR if deadline is None else min(TRUSTED_FOR, max(0, deadline - lock.time_ns))


def holder_is_gone(lock: Lock) -> bool:
    """Return whether the lock's process ran on this system and has ended.

    A host name and a process ID prove nothing by themselves: containers share and reuse both.
    """
    here = lock.pid_scope and lock.pid_scope == identity.pid_scope()
    return bool(here) and lock.pid > 0 and not identity.process_exists(lock.pid)


class Expiry:
    """Decides whether the locks of other clients are dead, and removes them."""

    def __init__(self, files: LockFiles, window: ConsistencyWindow, job: Job) -> None:
        self._files = files
        self._window = window
        self._job = job
        self._store_offset: int | None = None
        """The store's clock minus this machine's steady clock, in nanoseconds."""

    def is_dead(self, id: str, lock: Lock, *, without_store_clock: bool = False) -> bool:
        """Return whether the holder has ended, or the lock is too old by both clocks.

        The two clocks are this machine's and the store's. If the store gives no times,
        `without_store_clock` is the result for a lock that looks old.
        """
        if holder_is_gone(lock):
            return True
        life = STALE_AFTER
        if lock.deadline:
            window = int(self._window.seconds * SECOND)
            life = min(life, trusted_for(lock) + PAST_DEADLINE + window)
        if self._job.clock.now_ns() - lock.time_ns <= life:
            return False
        age = self._age_in_store(id)  # Our clock may be ahead, or the holder's behind.
        return without_store_clock if age is None else age > life

    def clear(self, dead: dict[str, Lock]) -> None:
        if any(lock.exclusive and holder_is_gone(lock) for lock in dead.values()):
            self._window.wait()  # It may have died before its last deletes were visible.
        for id in dead:
            self._files.remove(id)

    def _age_in_store(self, id: str) -> int | None:
        """Return a lock's age by the store's clock, or None if the store gives no times."""
        info = self._files.storage.stat(FileType.LOCK, id)
        if info is None:  # It is too new to be visible, or it is gone.
            return 0
        if not info.modified_ns:
            return None
        if self._store_offset is None:
            self._store_offset = self._probe()
        if self._store_offset is None:
            return 0
        return self._job.clock.steady_ns() + self._store_offset - info.modified_ns

    def _probe(self) -> int | None:
        """Write a lock file, and work out the offset of the store's clock from its time."""
        written: set[str] = set()
        try:
            probe = self._files.write(Mode.SHARED, written)
            for pause in (0, self._window.seconds, *_PROBE_PAUSES):
                self._job.sleep(pause)
                if info := self._files.storage.stat(FileType.LOCK, probe.id):
                    return info.modified_ns - probe.stored
            return None
        finally:
            self._files.try_to_remove(written)
