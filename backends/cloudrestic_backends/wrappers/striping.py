"""Whether to spread each large transfer over several connections.

Far from the server, one connection carries only so much, and more of them help. Where the line
itself or the processors are the limit, they only cost requests. So it is tried out, and kept while
it pays. Unlike more transfers at once, it takes little more memory.
"""

import io
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from cloudrestic_backends.errors import TransientError

STRIPES = 4
SIZES = range(8 << 20, 32 << 20)
"""Of the transfers that it is for."""

_FAST = 60 << 20
"""Bytes a second. A few connections like that are more than the processors can keep up with."""
_FAR = 0.02
_SAMPLES = 2
_TRIAL = 12
_JUDGED = 7
"""The last of a trial: the first ones ran beside whole transfers, and took their share."""
_GAIN = 1.25
_REST = 256


def gather(get: Callable[[int, int], bytes], offset: int, length: int) -> bytes:
    """Short only at the end of the object. Each stripe is let go once it is copied."""
    step, end, whole = -(-length // STRIPES), offset + length, io.BytesIO()
    starts = range(offset, end, step)
    with ThreadPoolExecutor(STRIPES, "cloudrestic-stripe") as pool:
        stripes = pool.map(get, starts, (min(step, end - start) for start in starts))
        for start in starts:
            is_in_place = offset + whole.tell() == start
            if whole.write(next(stripes)) and not is_in_place:
                raise TransientError("a stripe was cut short")
    return whole.getvalue()


class Striping:
    """For one direction. Safe to use from many threads.

    It times some whole transfers, then a trial of striped ones, and then rests on its choice.
    """

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._mutex = threading.Lock()
        self._whole_rate = 0.0
        self._round_trip = math.inf
        self._has_begun = False
        self._enter(striped=False, rest=0)

    @contextmanager
    def transfer(self, size: int) -> Iterator[bool]:
        """Tells the block whether to use stripes, and times it."""
        self._has_begun = True
        striped, rates, start = self._is_striped, self._rates, self._now()
        yield striped
        with self._mutex:
            if rates is self._rates:  # Or it began in an earlier phase.
                rates.append(size / max(self._now() - start, 1e-9))
                self._decide()

    def note_round_trip(self, seconds: float) -> None:
        """For downloads, whose requests cost next to nothing: they begin without a trial."""
        with self._mutex:
            if not self._has_begun:
                self._round_trip = min(self._round_trip, seconds)
                is_far = self._round_trip > _FAR
                self._enter(striped=is_far, rest=_REST if is_far else 0)

    def back_off(self) -> None:
        """The server asks us to slow down, or fails."""
        with self._mutex:
            self._enter(striped=False, rest=_REST)

    def _decide(self) -> None:
        rates = self._rates
        if self._rest:
            if len(rates) >= self._rest:
                self._enter(striped=False, rest=0)
        elif not self._is_striped:
            if len(rates) >= _SAMPLES:
                self._whole_rate = max(rates)
                self._enter(striped=self._whole_rate < _FAST, rest=0)
        elif len(rates) >= _TRIAL:
            pays = max(rates[-_JUDGED:]) > _GAIN * self._whole_rate
            self._enter(striped=pays, rest=_REST)

    def _enter(self, *, striped: bool, rest: int) -> None:
        """`rest` is for how many transfers nothing is tried."""
        self._is_striped, self._rest = striped, rest
        self._rates: list[float] = []
