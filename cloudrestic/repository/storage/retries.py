"""Wraps a store in retries that report to a job and stop when the job does."""

from cloudrestic.runtime.job import Job
from cloudrestic_backends import (
    Store,
    Transport,
)
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry

_SHORT_RUN = 1800
"""A run of fewer seconds transfers few packs at once, so that they finish even on a slow link."""


def reliable(store: Store, job: Job, transport: Transport, *, reached: bool) -> ReliableStore:
    """Wrap a store in retries that warn through the job, and end soon after the job fails."""
    wrapped = ReliableStore(store, retry_for(job, reached=reached), transport)
    if job.limit.seconds_left < _SHORT_RUN:
        wrapped.transfers = wrapped.connections
    return wrapped


def retry_for(job: Job, *, reached: bool) -> Retry:
    """Return the job's retry policy. Unless the store was `reached` before, it gives up early."""
    return Retry(
        on_retry=lambda error, delay: job.warn(f"{error}; trying again in {delay:.1f} s"),
        is_stopping=job.stopping.is_set,
        sleep=job.sleep,
        now=lambda: job.clock.now_ns() / 1e9,
        answered=reached,
    )
