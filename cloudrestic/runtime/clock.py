"""Time, behind a seam so that tests can replay suspends and skew."""

import threading
import time

from cloudrestic.platform import system

SECOND = 10**9
MINUTE = 60 * SECOND


class Clock:
    def now_ns(self) -> int:
        """Wall-clock time. It goes on during any freeze, but it can be wrong, and be set."""
        return time.time_ns()

    def steady_ns(self) -> int:
        """It never runs ahead of real time. It counts a suspend, but not a paused machine."""
        return system.steady_ns()

    def wait(self, seconds: float, interrupt: threading.Event) -> bool:
        """Sleep, and return True early if `interrupt` is set."""
        return interrupt.wait(seconds)
