"""Tracks the consistency window: the longest that a store may take to show a write or delete."""

from dataclasses import dataclass

from cloudrestic.format import limits
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.job import Job


@dataclass
class SeenLag:
    """The window that a store was observed to need. It is kept from one operation to the next."""

    seconds: float = 0.0


class ConsistencyWindow:
    """Waits for a store to catch up. The window is the larger of the configured and seen ones."""

    def __init__(self, job: Job, seen: SeenLag, configured: float) -> None:
        self.configured = configured
        self._job = job
        self._seen = seen

    @property
    def seconds(self) -> float:
        return max(self.configured, self._seen.seconds)

    def mark(self) -> int:
        """Return the current moment, to be passed as `since` later."""
        return self._job.clock.steady_ns()

    def left(self, since: int) -> float:
        """Return the seconds until everything done before the mark is sure to be visible."""
        return max(0.0, self.seconds - (self.mark() - since) / SECOND)

    def wait(self, since: int | None = None) -> None:
        """Wait until everything done before the mark, or before now, is sure to be visible."""
        if seconds := self.seconds if since is None else self.left(since):
            if seconds >= 1:
                self._job.detail(f"waiting {seconds:.0f} s for the store to catch up")
            self._job.sleep(seconds)
            self._job.check()

    def widen(self, lag: float) -> None:
        """Widen the window after a file took `lag` seconds to appear. The next may take longer."""
        self._seen.seconds = min(max(2 * lag, 1.0, self.seconds), limits.WINDOW_SECONDS)
        self._job.warn(
            f"the store lags: it took {lag:.1f} s to list our lock. This client now allows for"
            f" {self.seconds:.1f} s; to protect all clients, store a generous bound with"
            " `cloudrestic settings --consistency-window DURATION`"
        )
