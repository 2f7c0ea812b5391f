"""Stops an operation in stages before its time limit, so that the next run can continue it."""

import math
import time
from collections.abc import Callable

from cloudrestic.errors import Error, OutOfTimeError

AGAIN = "run the same command again to continue"

_RESERVE_SHARE = 0.3
_MOST_RESERVE = 30.0
_LEAST_BEFORE_CUT = 10.0


class TimeIsUpError(Exception):
    """Ends one piece of work. The operation catches it, and saves what it has."""


class TimeLimit:
    """The time limit of one run. Its last part is a reserve, which has three stages.

    First no new work starts (`is_up`). Then work in progress is dropped (`is_pressing`). Last, the
    job is stopped as by Ctrl-C (`is_over`). The first two stages begin only after some progress,
    because otherwise a series of short runs would never end.
    """

    def __init__(self, seconds: float = math.inf, *, is_strict: bool = False) -> None:
        """`is_strict` means that the process will be killed. Other tiny limits may be exceeded."""
        self.is_set = seconds < math.inf
        self._start = time.monotonic()
        reserve = min(_RESERVE_SHARE * seconds, _MOST_RESERVE)
        self.grace = reserve / 10 if is_strict else max(reserve / 10, 1.0)
        """The seconds that transfers in progress get to finish once the limit is over."""
        self._up, self._pressing, self._due = (seconds - reserve * s for s in (1, 0.5, 0.25))
        self._over = self._due if is_strict else max(self._due, _LEAST_BEFORE_CUT)
        self._has_worked = self._has_saved_progress = self._needs_checkpoint = False
        self.stop: Callable[[], Error] = lambda: OutOfTimeError("the time ran out", AGAIN)
        """Makes the error for a job that was stopped. An operation may set one that says more."""
        self.has_changed_anything = False
        """Whether the run has changed its target, even if no checkpoint records that."""

    def forgo_stages(self) -> None:
        """Skip the first two stages, for work that cannot be resumed and so runs to the limit."""
        self._up = self._pressing = math.inf

    def require_checkpoint(self) -> None:
        """From now on, count progress as saved only once a checkpoint has recorded it."""
        self._needs_checkpoint = True

    def hurry(self) -> None:
        """Drop the work in progress now, because it would not finish in time."""
        if self._up < math.inf:
            self._up = self._pressing = min(self._up, self._elapsed)

    def note_progress(self, *, lasting: bool = True) -> None:
        """Record that work was done. It is `lasting` if it would survive a crash."""
        self._has_worked = True
        self.has_changed_anything |= lasting
        self._has_saved_progress |= lasting and not self._needs_checkpoint

    def note_saving(self) -> None:
        """Record that a checkpoint has saved the progress so far."""
        self._has_saved_progress |= self._has_worked

    @property
    def has_worked(self) -> bool:
        return self._has_worked

    @property
    def seconds_left(self) -> float:
        return self._due - self._elapsed

    @property
    def is_half_gone(self) -> bool:
        return self.is_set and self._elapsed >= self._up / 2

    @property
    def is_up(self) -> bool:
        return self.is_set and self._has_worked and self._elapsed >= self._up

    @property
    def is_pressing(self) -> bool:
        return self.is_set and self._has_worked and self._elapsed >= self._pressing

    @property
    def is_over(self) -> bool:
        return self.is_set and self._elapsed >= self._over

    def check(self) -> None:
        if self.is_up:
            raise TimeIsUpError

    def verdict(self) -> Error:
        """Return the error for a stopped job. It asks for another run only after progress."""
        return self.stop() if self._has_saved_progress else no_progress()

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start


def no_progress() -> Error:
    return Error(
        "the time ran out before anything could be saved",
        "allow more time or a higher rate; check that the stores respond and nothing holds a lock",
    )
