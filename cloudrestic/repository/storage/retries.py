"""Wraps a store in retries that report to a job and stop when the job does."""

from cloudrestic.runtime.job import Job
from cloudrestic_backends import (
    Store,
    Transport,
)
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry


def reliable(store: Store, job: Job, transport: Transport, *, reached: bool) -> ReliableStore:
    """The store with retries that report to the job, and end soon after it has failed."""
    return ReliableStore(store, retry_for(job, reached=reached), transport)


def retry_for(job: Job, *, reached: bool) -> Retry:
    return Retry(
        on_retry=lambda error, delay: job.warn(f"{error}; trying again in {delay:.1f} s"),
        in_a_hurry=job.stopping.is_set,
        sleep=job.sleep,
        now=lambda: job.clock.now_ns() / 1e9,
        answered=reached,
    )
