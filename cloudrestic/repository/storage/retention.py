"""Works out the retention of new files, and sends requests about retention and storage classes."""

import time
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

from cloudrestic.errors import InputError
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic_backends.lifecycle import Lifecycle, Retention, RetentionMode
from cloudrestic_backends.wrappers.reliable import ReliableStore

T = TypeVar("T")


class RetentionPolicy(NamedTuple):
    """The retention that new files get."""

    seconds: float
    mode: RetentionMode

    @classmethod
    def of(cls, stored: StoredSettings) -> Self | None:
        return cls(stored.retention, stored.retention_mode) if stored.retention else None

    def from_now(self) -> Retention:
        return Retention(self.mode, int(time.time() + self.seconds + 1) * 10**9)


def send_lifecycle_request(store: ReliableStore, request: Callable[[Lifecycle], T]) -> T:
    """Send a request with retries. Raise `InputError` if the store has no such features."""
    if (lifecycle := store.lifecycle) is None:
        raise InputError(f"{store.url} cannot retain files", "retention is for S3 and GCS buckets")
    return store.retrying(lambda: request(lifecycle))
