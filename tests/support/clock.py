"""A clock that a test can move forward."""

from cloudrestic.runtime.clock import MINUTE, Clock


class ManualClock(Clock):
    """Real time plus the jumps that a test makes, with short waits."""

    def __init__(self):
        self.ahead = 0
        self.frozen = False
        """Keeps the lock's thread from waking, as in a suspended process."""

    def jump(self, minutes):
        self.ahead += minutes * MINUTE

    def now_ns(self):
        return super().now_ns() + self.ahead

    def wait(self, seconds, interrupt):
        while not interrupt.wait(min(seconds, 0.005)) and self.frozen and seconds > 1:
            pass
        return interrupt.is_set()
