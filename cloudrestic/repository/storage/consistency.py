"""The consistency window: the longest that a write or a delete may stay unseen in the store."""

from dataclasses import dataclass

from cloudrestic.format import limits
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.job import Job


@dataclass
class SeenLag:
    """The window that a store has been caught needing. It outlasts an operation."""

    seconds: float = 0.0


class ConsistencyWindow:
    def __init__(self, job: Job, seen: SeenLag, configured: float) -> None:
        self.configured = configured
        self._job = job
        self._seen = seen

    @property
    def seconds(self) -> float:
        return max(self.configured, self._seen.seconds)

    def mark(self) -> int:
        """This moment, to wait from."""
        return self._job.clock.steady_ns()

    def left(self, since: int) -> float:
        """Seconds until all that was done before the mark `since` is sure to show."""
        return max(0.0, self.seconds - (self.mark() - since) / SECOND)

    def wait(self, since: int | None = None) -> None:
        """Until all that was done before the mark, or before now, is sure to show."""
        if seconds := self.seconds if since is None else self.left(since):
            if seconds >= 1:
                self._job.detail(f"waiting {seconds:.0f} s for the store to catch up")
            self._job.sleep(seconds)
            self._job.check()

    def widen(self, lag: float) -> None:
        """A file of ours took this many seconds to show. The next may take longer."""
        self._seen.seconds = min(max(2 * lag, 1.0, self.seconds), limits.WINDOW_SECONDS)
        self._job.warn(
            f"the store lags: it took {lag:.1f} s to list our lock. This client now allows for"
            f" {self.seconds:.1f} s; to protect all clients, store a generous bound with"
            " `cloudrestic settings --consistency-window DURATION`"
        )
