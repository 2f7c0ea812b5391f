"""Acquires, renews and releases one lock, and detects when it can no longer be relied on."""

import random
import threading

from cloudrestic.errors import CancelledError, Error, LockedError, LockLostError, StorageError
from cloudrestic.format import limits
from cloudrestic.repository.locks.conflicts import ConflictFinder
from cloudrestic.repository.locks.expiry import trusted_for
from cloudrestic.repository.locks.files import LockFiles, Mode, OwnLock
from cloudrestic.repository.storage.consistency import ConsistencyWindow
from cloudrestic.runtime.clock import MINUTE, SECOND
from cloudrestic.runtime.job import Job

RENEW_AFTER = 5 * MINUTE

_SETTLE_SECONDS = 0.2
"""restic waits this long after writing a lock. It is the minimum, even with a shorter window."""
_WATCH_SECONDS = 5.0
_LONGEST_PAUSE = 15.0
_TURN_PAUSE = 3.0
"""The longest pause while waiting for a turn, which is held only briefly."""


class Lease:
    """A lock that this client holds and keeps renewing. Call `require` before each write or delete.

    A lease is *settled* if no conflicting lock is visible one consistency window after its own was
    written. Any client that comes later will see this lock. A shared lease settles in the
    background, unless it was told to wait for conflicting locks.
    """

    def __init__(
        self,
        mode: Mode,
        files: LockFiles,
        conflicts: ConflictFinder,
        window: ConsistencyWindow,
        job: Job,
        turn: str = "",
    ) -> None:
        self.mode = mode
        self._turn = turn
        self._files = files
        self._conflicts = conflicts
        self._window = window
        self._job = job
        self._written: set[str] = set()
        """The IDs of this lease's lock files that may still exist."""
        self._current: OwnLock | None = None
        self._was_hidden = False
        self._changed_at: int | None = None
        self._lost: Error | None = None
        self._renewing = threading.RLock()
        self._settled = threading.Event()
        self._released = threading.Event()
        self._renewer = threading.Thread(
            target=self._keep_renewed, name="cloudrestic-lock", daemon=True
        )

    def acquire(self, patience: float) -> None:
        """Take the lock, waiting up to `patience` seconds for conflicting locks to go away."""
        self._wait_for_turn(patience)
        self._renewer.start()
        if self.mode is Mode.EXCLUSIVE:
            self._outwait_last_holder()

    def require(self, *, settled: bool = True) -> None:
        """Wait until it is safe to write. This sends no request unless renewal is overdue."""
        if settled or self._is_overdue():
            self._job.wait_for(self._settled)
        if self._is_overdue():
            with self._renewing:
                while self._is_overdue() and not self._lost:
                    self._renew(self._job.stopping)
        if self._lost:
            raise self._lost
        if self._released.is_set():
            raise LockLostError("the lock was released before this write")

    def confirm(self) -> None:
        """Do as `require`, and also ask the store whether anyone has removed the lock."""
        self.require()
        if not self._files.exists(self._own.id):
            with self._renewing:  # A renewal may have replaced the file meanwhile.
                self._expect(self._own)

    def note_change(self) -> None:
        self._changed_at = self._window.mark()

    def hold_left(self) -> float:
        """Return the seconds for which an exclusive lock must still be held.

        A client that sees the lock gone must also see the changes that were made under it.
        """
        is_held = self.mode is Mode.EXCLUSIVE and not self._lost
        return self._window.left(self._changed_at) if is_held and self._changed_at else 0.0

    def release(self) -> None:
        if seconds := self.hold_left():
            if seconds >= 1:
                self._job.info(
                    f"changes were made; the lock stays for {seconds:.0f} s until they are visible"
                )
            self._job.clock.wait(seconds, threading.Event())
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join()
        self._settled.set()
        self._remove(self._written)

    def abandon(self) -> None:
        """Release the lock without waiting for a renewal that hangs."""
        if seconds := self.hold_left():
            self._job.warn(f"the lock stays; after {seconds:.0f} s, run `cloudrestic unlock` here")
        else:
            self._released.set()
            self._remove(self._written)

    @property
    def _own(self) -> OwnLock:
        assert self._current is not None, "the lease was not acquired"
        return self._current

    def _wait_for_turn(self, patience: float) -> None:
        window = self._window.seconds
        # For one window, the store may show a lock that is gone.
        deadline = self._window.mark() + int(max(patience, window) * SECOND)
        pause = first_pause = max(_SETTLE_SECONDS if self._turn else 1.0, window)
        while True:
            left = (deadline - self._window.mark()) / SECOND
            try:
                self._announce(patience)
                if patience or self._was_hidden or self.mode is Mode.EXCLUSIVE:
                    self._settle(self._job.stopping)
                return
            except LockedError as conflict:
                self._remove(self._written)
                if left <= 0:
                    raise
                if pause == first_pause:
                    self._job.info(f"{conflict}; waiting up to {left:.0f} s")
            # The pause is random, or two clients that have collided would collide again.
            self._job.sleep(min(pause * random.uniform(0.5, 1.5), left))
            self._job.check()
            pause = min(2 * pause, max(_TURN_PAUSE if self._turn else _LONGEST_PAUSE, 4 * window))

    def _announce(self, patience: float) -> None:
        """Check for conflicts, write the lock file, and check again."""
        # A prune that will not wait should fail now, and not when it needs its exclusive lock.
        is_hasty = self.mode is Mode.PRUNING and not patience
        self._conflicts.check(Mode.EXCLUSIVE if is_hasty else self.mode, self._turn)
        try:
            self._current = self._files.write(self.mode, self._written, self._turn)
        except StorageError as error:
            hint = f"{error.hint}; to only read, set `no_lock`"
            raise StorageError(f"cannot lock the repository: {error}", hint) from error
        is_due = not self._window.left(self._own.stored)
        self._was_hidden = self._own.id not in self._look() and is_due

    def _look(self) -> set[str]:
        return self._conflicts.check(self.mode, self._turn)

    def _settle(self, interrupt: threading.Event) -> None:
        """Wait for one window, and then check that the lock is listed and has no conflict."""
        if self._was_hidden:
            self._measure_lag(interrupt)
        while True:
            self._pause(self._time_to_settle(), interrupt)
            if self._own.id in self._look():
                break
            self._measure_lag(interrupt)
        self._settled.set()

    def _time_to_settle(self) -> float:
        waited = (self._window.mark() - self._own.stored) / SECOND
        return max(self._window.seconds, _SETTLE_SECONDS) - waited

    def _measure_lag(self, interrupt: threading.Event) -> None:
        """Wait for a lock that was not listed in time, and widen the window by the lag.

        Only deliberate pauses count as lag, and not time for which the process was frozen.
        """
        lag, pause = self._window.seconds, _SETTLE_SECONDS / 2
        while lag < limits.WINDOW_SECONDS and not self._is_overdue():
            self._pause(pause, interrupt)
            lag, pause = lag + pause, min(1.5 * pause, _LONGEST_PAUSE)
            if self._own.id in self._look():
                self._window.widen(lag)
                return
        raise LockLostError(
            "the store does not list our lock: it was removed, or the store lags for minutes",
            "run the command again, or test the store with `cloudrestic doctor`",
        )

    def _outwait_last_holder(self) -> None:
        """Wait for one window: a lock may disappear before its holder's snapshot appears."""
        self._window.wait()

    def _keep_renewed(self) -> None:
        """Settle the lease and keep renewing it. This runs in a thread of its own."""
        try:
            if not self._settled.is_set():
                self._settle(self._released)
            while not self._job.clock.wait(_WATCH_SECONDS, self._released):
                try:
                    with self._renewing:
                        if self._age() >= RENEW_AFTER and not self._lost:
                            self._renew(self._released)
                except StorageError as error:
                    self._job.warn(f"cannot renew the lock: {error}")
        except Exception as error:
            if not self._released.is_set():
                self._lost = error if isinstance(error, Error) else LockLostError(repr(error))
                if not self._settled.is_set():
                    self._job.fail(self._lost)
                    self._settled.set()

    def _renew(self, interrupt: threading.Event) -> None:
        """Replace the lock file with a new one.

        No other client can have locked in between, if the old file lasted until all could see the
        new one.
        """
        old = self._own
        self._expect(old)
        new = self._files.write(self.mode, self._written, self._turn)
        self._pause(self._overlap(), interrupt)
        self._expect(old)
        self._current = new
        self._remove(self._written - {new.id})

    def _overlap(self) -> float:
        """Return one window for the new lock to appear, and one for a delete of the old lock."""
        return 2 * self._window.seconds + _SETTLE_SECONDS

    def _expect(self, own: OwnLock) -> None:
        if not self._files.exists(own.id):
            self._lost = LockLostError(
                "our lock was removed, so another client may have deleted what this run needs",
                "run the command again",
            )
            raise self._lost

    def _age(self) -> int:
        """Return the lock's age by the wall clock or the steady clock, whichever is greater."""
        clock, own = self._job.clock, self._own
        return max(clock.now_ns() - own.lock.time_ns, clock.steady_ns() - own.sent)

    def _is_overdue(self) -> bool:
        return self._age() > trusted_for(self._own.lock)

    def _pause(self, seconds: float, interrupt: threading.Event) -> None:
        if seconds > 0 and self._job.clock.wait(seconds, interrupt):
            raise CancelledError("the operation was stopped")

    def _remove(self, ids: set[str]) -> None:
        ids = set(ids)
        failures = self._files.try_to_remove(ids)
        self._written -= ids - failures.keys()
        for error in failures.values() if self._current else ():
            self._job.warn(f"{error}; remove the lock later with `cloudrestic unlock`")
