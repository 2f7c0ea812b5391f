"""Time, behind a seam so that tests can replay suspends and skew."""

import threading
import time

SECOND = 10**9
MINUTE = 60 * SECOND


class Clock:
    def now_ns(self) -> int:
        """Wall-clock time. Unlike the monotonic clock it goes on during a suspend."""
        return time.time_ns()

    def wait(self, seconds: float, interrupt: threading.Event) -> bool:
        """Sleep, and return True early if `interrupt` is set."""
        return interrupt.wait(seconds)
