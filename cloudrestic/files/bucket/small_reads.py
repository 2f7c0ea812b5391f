"""Reads a batch of small objects: together where the bucket can, and else in the client's pool."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import Bucket, Item


class SmallReads:
    """One batch. It is also the `Pacing` of its own requests."""

    def __init__(
        self,
        client: BucketClient[Bucket],
        batches: set["SmallReads"],
        read: Callable[[int], bytes | None],
    ) -> None:
        """`batches` are those that share the client now. `read` reads one position by itself."""
        self._client = client
        self._concurrency = client.concurrency
        self._setbacks = client.concurrency.setbacks
        self._batches = batches
        self._read = read
        self._numbers: Sequence[int] = ()
        self._futures: dict[int, Future[bytes | None]] = {}
        self.note_reply = client.concurrency.note_reply

    def read_together(self, items: dict[int, Item]) -> dict[int, tuple[bytes, Attributes]]:
        """Return what comes without trouble. The rest is started by itself, if there is time."""
        self._numbers = list(items)
        self._batches.add(self)
        try:
            found = self._client.bucket.read_together(list(items.values()), self)
        finally:
            self._batches.discard(self)
        return {self._numbers[at]: each for at, each in found.items()}

    def start(self, number: int, task: Callable[[], bytes | None] | None = None) -> None:
        self._futures[number] = self._client.start(task or partial(self._read, number))

    def results(self) -> dict[int, bytes | None]:
        """Wait for what was started, as long as there is time."""
        with suppress(TimeIsUpError):
            for future in reversed(self._futures.values()):  # Then only the first waits block.
                self._client.wait(future, may_give_up=True)
        return {number: each.result() for number, each in self._futures.items() if each.done()}

    def room(self) -> int:
        job, concurrency = self._client.job, self._concurrency
        job.check()
        share = max(1, concurrency.limit // len(self._batches))
        concurrency.has_backlog |= share < len(self._numbers)
        return 0 if job.limit.is_pressing else share

    def slow_down(self) -> None:
        self._concurrency.slow_down(self._setbacks)

    def hand_back(self, number: int) -> None:
        self.start(self._numbers[number])
