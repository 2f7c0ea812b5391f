"""Decides whether to split each large transfer over several connections (striping).

Far from the server, one connection has limited throughput, and more connections help. If the
network link or the processors are the limit, they only add requests. So striping is tried, and kept
while it is faster. It takes much less extra memory than running more transfers at once.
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
"""The sizes in bytes of the transfers that may be striped."""

_FAST = 60 << 20
"""A rate in bytes per second. A few connections this fast already saturate the processors."""
_FAR = 0.02
"""The round-trip time in seconds above which downloads are striped from the start."""
_SAMPLES = 2
_TRIAL = 12
_JUDGED = 7
"""How many of a trial's last transfers count. The first ones competed with unstriped ones."""
_GAIN = 1.25
_HOLD = 256


def gather(get: Callable[[int, int], bytes], offset: int, length: int) -> bytes:
    """Download a range as parallel stripes. The result is short only if the object ends sooner.

    Each stripe is freed as soon as it has been copied.
    """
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
    """Chooses between striped and unstriped transfers in one direction. It is thread-safe.

    It times a few unstriped transfers, then a trial of striped ones, and then keeps its choice for
    a while.
    """

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._mutex = threading.Lock()
        self._whole_rate = 0.0
        self._round_trip = math.inf
        self._has_begun = False
        self._enter(striped=False, hold=0)

    @contextmanager
    def transfer(self, size: int) -> Iterator[bool]:
        """Yield whether to stripe this transfer, and time the `with` block."""
        self._has_begun = True
        striped, rates, start = self._is_striped, self._rates, self._now()
        yield striped
        with self._mutex:
            if rates is self._rates:  # Otherwise the transfer began in an earlier phase.
                rates.append(size / max(self._now() - start, 1e-9))
                self._decide()

    def note_round_trip(self, seconds: float) -> None:
        """Record a small download's duration. If the server is far, stripe without a trial.

        This is only for downloads, whose requests cost almost nothing.
        """
        with self._mutex:
            if not self._has_begun:
                self._round_trip = min(self._round_trip, seconds)
                is_far = self._round_trip > _FAR
                self._enter(striped=is_far, hold=_HOLD if is_far else 0)

    def back_off(self) -> None:
        """Stop striping for a while, because the server has failed or asked to slow down."""
        with self._mutex:
            self._enter(striped=False, hold=_HOLD)

    def _decide(self) -> None:
        rates = self._rates
        if self._hold:
            if len(rates) >= self._hold:
                self._enter(striped=False, hold=0)
        elif not self._is_striped:
            if len(rates) >= _SAMPLES:
                self._whole_rate = max(rates)
                self._enter(striped=self._whole_rate < _FAST, hold=0)
        elif len(rates) >= _TRIAL:
            is_faster = max(rates[-_JUDGED:]) > _GAIN * self._whole_rate
            self._enter(striped=is_faster, hold=_HOLD)

    def _enter(self, *, striped: bool, hold: int) -> None:
        """Start a phase. `hold` is the number of transfers before the next trial."""
        self._is_striped, self._hold = striped, hold
        self._rates: list[float] = []
