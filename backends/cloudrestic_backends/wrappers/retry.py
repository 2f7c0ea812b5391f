"""Retries requests after temporary failures, with exponential back-off."""

import math
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from cloudrestic_backends.errors import StoreError, TransientError

T = TypeVar("T")

_LEAST_TRIES = 5


@dataclass(kw_only=True)
class Retry:
    """A retry policy: exponential back-off with jitter, for `TransientError` only."""

    patience: float = 900.0
    """For how many seconds after its first failure a request is retried."""
    initial_patience: float = 4.0
    """The shorter limit until the store has first responded, when a typo is the likely cause."""
    on_retry: Callable[[TransientError, float], None] = lambda error, delay: None
    is_stopping: Callable[[], bool] = lambda: False
    """While this returns true, a request is retried at most once."""
    sleep: Callable[[float], object] = time.sleep
    now: Callable[[], float] = time.monotonic
    jitter: Callable[[], float] = random.random
    answered: bool = False

    def call(self, request: Callable[[], T], *, at_most: float = math.inf) -> T:
        """Call `request` until it succeeds, fails permanently, or the time for retries is up.

        `at_most` shortens `patience` for this one request.
        """
        pauses = self.pauses(at_most)
        while True:
            try:
                result = request()
            except TransientError as error:
                pauses(error)
            except StoreError:
                self.answered = True
                raise
            else:
                self.answered = True
                return result

    def iterate(self, request: Callable[[], Iterator[T]]) -> Iterator[T]:
        """Yield the items of `request()`. After a failure it starts over, so items may repeat."""
        pauses = self.pauses()
        while True:
            try:
                yield from request()
            except TransientError as error:
                pauses(error)
            else:
                self.answered = True
                return

    def pauses(self, at_most: float = math.inf) -> Callable[[TransientError], None]:
        """Return a function to call after each failure of one request.

        The function sleeps until the next try, or gives up by raising the error.
        """
        failures: list[float] = []

        def pause(error: TransientError) -> None:
            failures.append(self.now())
            delay = min(0.25 * 2 ** min(len(failures) - 1, 8), 30) * (0.5 + self.jitter())
            limit = min(self.patience, at_most) if self.answered else self.initial_patience
            spent = failures[-1] - failures[0]
            is_exhausted = len(failures) >= _LEAST_TRIES and spent + delay > limit
            if is_exhausted or (len(failures) > 1 and self.is_stopping()):
                raise TransientError(f"{error} (tried {len(failures)} times)", error.hint)
            self.on_retry(error, delay)
            self.sleep(delay)

        return pause
