"""Ending an operation in time, by stages, so that the next run can carry on from there."""

import math
import time
from collections.abc import Callable

from cloudrestic.errors import Error, InputError, OutOfTimeError
from cloudrestic.runtime.arguments import expect

AGAIN = "run the same command again to carry on"

_RESERVE_SHARE = 0.3
_MOST_RESERVE = 30.0
_LEAST_BEFORE_CUT = 10.0


class TimeIsUpError(Exception):
    """Ends one piece of work. The operation catches it, and saves what it has."""


class TimeLimit:
    """The last part of the time is a reserve. In it no work starts (`is_up`), then work under way
    is dropped (`is_pressing`), and last the job is stopped as by Ctrl-C (`is_over`).

    The first two wait for some progress, or a row of short runs would never end.
    """

    def __init__(self, seconds: float = math.inf, *, is_strict: bool = False) -> None:
        """A limit is strict if the process will be killed. Another may be missed if it is tiny."""
        self.is_set = seconds < math.inf
        self._start = time.monotonic()
        reserve = min(_RESERVE_SHARE * seconds, _MOST_RESERVE)
        self.grace = reserve / 10 if is_strict else max(reserve / 10, 1.0)
        """For the transfers that are under way when it is over."""
        self._up, self._pressing, self._due = (seconds - reserve * s for s in (1, 0.5, 0.25))
        self._over = self._due if is_strict else max(self._due, _LEAST_BEFORE_CUT)
        self._has_worked = self._has_gained = self._needs_checkpoint = False
        self.stop: Callable[[], Error] = lambda: OutOfTimeError("the time ran out", AGAIN)
        """Makes the error for a job that was cut off. An operation may say more than this."""
        self.has_changed_anything = False
        """Whether any progress would outlive a crash, be there a checkpoint or not."""

    def forgo_stages(self) -> None:
        """For work that cannot be taken up again, and so goes on for as long as it may."""
        self._up = self._pressing = math.inf

    def require_checkpoint(self) -> None:
        """From now on, progress lasts only once a checkpoint has recorded it."""
        self._needs_checkpoint = True

    def hurry(self) -> None:
        """Drop the work that is under way, because it would not be through in time."""
        if self._up < math.inf:
            self._up = self._pressing = min(self._up, self._elapsed)

    def note_progress(self, *, lasting: bool = True) -> None:
        """Progress lasts if it would outlive a crash."""
        self._has_worked = True
        self.has_changed_anything |= lasting
        self._has_gained |= lasting and not self._needs_checkpoint

    def note_saving(self) -> None:
        """What progress there has been lasts now."""
        self._has_gained |= self._has_worked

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
        """For a job that is over. A loop must not repeat one that gets nowhere."""
        return self.stop() if self._has_gained else no_progress()

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start


def no_progress() -> Error:
    return Error(
        "the time ran out before anything could be saved",
        "allow more time or a higher rate; check that the stores answer and no lock is in the way",
    )


def check_duration(seconds: float | None, name: str = "max_duration") -> None:
    expect(name, seconds, int | float | None)
    if seconds is not None and (isinstance(seconds, bool) or not 0 < seconds < math.inf):
        raise InputError(f"{name} cannot be {seconds!r}", "give seconds, more than 0")
