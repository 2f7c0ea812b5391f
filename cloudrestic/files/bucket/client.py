"""Sends requests to a bucket, with retries, a rate limit and a pool of threads."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Generic, Self, TypeVar

from cloudrestic.files.bucket.concurrency import AdaptivePool, Concurrency
from cloudrestic.runtime.job import POLL_SECONDS, Job
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic_backends import (
    LocationError,
    NoBucketError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.bucket import Bucket, Item, Listing
from cloudrestic_backends.paging import follow
from cloudrestic_backends.wrappers.retry import Retry
from cloudrestic_backends.wrappers.throttle import Throttle

T = TypeVar("T")
B = TypeVar("B", bound=Bucket, covariant=True)

_SHARE_FOR_ONE = 0.2
"""The share of the remaining time that may be spent on retries for one object."""
_MOST_FAILING = 16
"""If more objects than this keep failing, the bucket counts as unavailable."""


def affects_whole_bucket(error: StoreError) -> bool:
    """Return whether the error concerns the whole bucket, and not one object or folder."""
    return isinstance(error, TransientError | NoBucketError | LocationError)


class BucketClient(Generic[B]):
    """Wraps a bucket for one job, and closes it at the end. It raises the bucket's own errors."""

    def __init__(self, bucket: B, retry: Retry, rate: int, job: Job) -> None:
        self.bucket = bucket
        self.job = job
        self.throttle = Throttle(rate, retry.sleep, retry.now)
        self.is_throttled = bool(rate)
        self._failing: dict[str, str] = {}
        self._is_closed = self._has_given_up = False
        self._retry = replace(retry, is_stopping=lambda: self._is_closed or retry.is_stopping())
        self.concurrency = Concurrency(bucket.connections, bucket.most_connections)
        self._pool = self.new_pool("bucket")

    def new_pool(self, name: str) -> Executor:
        """Return a pool for tasks that send requests, which follows the client's concurrency."""
        if self.concurrency.most > self.bucket.connections:
            return AdaptivePool(self.concurrency, f"cloudrestic-{name}")
        return ThreadPoolExecutor(self.bucket.connections, f"cloudrestic-{name}")

    def send(self, request: Callable[[], T]) -> T:
        """Send a request, with retries."""
        self.job.check()
        return self._retry.call(partial(self.concurrency.observe, request))

    def send_for(self, key: str, request: Callable[[], T]) -> T:
        """Send a request for one object, with retries.

        If this object keeps failing while the bucket responds, raise a plain `StoreError`. A
        `TransientError` would count as an outage.
        """
        if key in self._failing:
            raise StoreError(self._failing[key])
        self.job.check()
        seconds = self.job.limit.seconds_left * _SHARE_FOR_ONE
        with suppress(TransientError):
            return self._retry.call(partial(self.concurrency.observe, request), at_most=seconds)
        self.peek(key)  # If the whole bucket is down, this waits for it or raises.
        try:
            return request()
        except TransientError as error:
            if len(self._failing) >= _MOST_FAILING:
                raise
            self._failing[key] = str(error)
            raise StoreError(str(error), error.hint) from error

    def start(self, task: Callable[[], T]) -> Future[T]:
        """Run a task in the pool."""
        return self._pool.submit(task)

    def result(self, future: Future[T], *, may_give_up: bool = False) -> T:
        self.wait(future, may_give_up=may_give_up)
        return future.result()

    def wait(self, future: Future[T], *, may_give_up: bool) -> None:
        """Wait for a task. With `may_give_up`, raise `TimeIsUpError` when time runs out."""
        while not future.done() and not wait([future], POLL_SECONDS).done:
            self.job.check()
            if may_give_up and self.job.limit.is_pressing:
                self._has_given_up = True
                raise TimeIsUpError

    def page(self, prefix: str, cursor: Hashable | None = None, *, deep: bool = False) -> Listing:
        return self.send(partial(self.bucket.list_items, prefix, cursor, deep=deep))

    def items(self, prefix: str, *, deep: bool = False, may_give_up: bool = True) -> Iterator[Item]:
        """List a prefix page by page. With `may_give_up`, this can raise `TimeIsUpError`."""

        def page_at(cursor: Hashable | None) -> Listing:
            if may_give_up:
                self.job.limit.check()
            return self.page(prefix, cursor, deep=deep)

        return follow(page_at, partial(self.stuck_listing, prefix))

    def stuck_listing(self, prefix: str) -> StoreError:
        return StoreError(f"cannot list {self.bucket.url}/{prefix}: the pages do not advance")

    def unordered_listing(self, prefix: str) -> StoreError:
        return StoreError(
            f"cannot list {self.bucket.url}/{prefix}: the server does not list its keys in order",
            "set the bucket's store option s3.unordered-listings=true",
        )

    def peek(self, start: str) -> Sequence[Item]:
        return self.send(partial(self.bucket.peek, start))

    def describe(self, key: str) -> Item | None:
        """Return the metadata of an object, or None if it is not found."""
        try:
            return self.send_for(key, partial(self.bucket.describe, key))
        except NoBucketError:
            raise
        except NotFoundError:
            return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._is_closed = True
        self._pool.shutdown(wait=not (error or self._has_given_up), cancel_futures=True)
        self.bucket.close()
