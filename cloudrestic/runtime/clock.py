"""The clock of an operation. Tests replace it to simulate suspends and clock skew."""

import threading
import time

from cloudrestic.platform import system

SECOND = 10**9
MINUTE = 60 * SECOND


class Clock:
    """The real clocks of this machine."""

    def now_ns(self) -> int:
        """Return wall-clock time. It advances during any pause, but it can be wrong or be reset."""
        return time.time_ns()

    def steady_ns(self) -> int:
        """Return a time that never jumps ahead. It counts a suspend, but not a paused VM."""
        return system.steady_ns()

    def wait(self, seconds: float, interrupt: threading.Event) -> bool:
        """Sleep, and return True early if `interrupt` is set."""
        return interrupt.wait(seconds)
