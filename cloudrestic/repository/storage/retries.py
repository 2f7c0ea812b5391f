"""Wraps a store in retries that report to a job and stop when the job does."""

from cloudrestic.runtime.job import Job
from cloudrestic_backends import (
    Store,
    Transport,
)
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry


def reliable(store: Store, job: Job, transport: Transport, *, reached: bool) -> ReliableStore:
    """Wrap a store in retries that warn through the job, and end soon after the job fails."""
    return ReliableStore(store, retry_for(job, reached=reached), transport)


def retry_for(job: Job, *, reached: bool) -> Retry:
    """Return the job's retry policy. Unless the store was `reached` before, it gives up early."""
    return Retry(
        on_retry=lambda error, delay: job.warn(f"{error}; trying again in {delay:.1f} s"),
        is_stopping=job.stopping.is_set,
        sleep=job.sleep,
        now=lambda: job.clock.now_ns() / 1e9,
        answered=reached,
    )
