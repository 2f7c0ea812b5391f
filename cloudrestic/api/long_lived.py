"""Keeps a repository open, with its index in memory, for the views and the serverless handlers.

This module is private to cloudrestic.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from cloudrestic.api.repository import Repository
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.snapshots import list_snapshots
from cloudrestic.repository.bundles.upkeep import read_through_bundles
from cloudrestic.repository.opening import MemoryCache
from cloudrestic.repository.session import Session
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.job import Job
from cloudrestic_backends import Transport
from cloudrestic_backends.base import Place

T = TypeVar("T")


class WarmRepository:
    """An open repository that the invocations of a function use one after the other."""

    def __init__(self, repo: Repository) -> None:
        self._opened = dataclasses.replace(repo._opened, memory=MemoryCache())

    @property
    def transport(self) -> Transport:
        return self._opened.site.settings.transport

    @property
    def place(self) -> Place | None:
        return self._opened.site.store.place

    def for_invocation(self, settings: Settings, progress: ProgressCallback) -> Repository:
        """Return the repository with new settings, and with what earlier invocations have read."""
        site = dataclasses.replace(self._opened.site, settings=settings)
        return Repository(dataclasses.replace(self._opened, site=site), progress)

    def is_unchanged(self, settings: Settings, progress: ProgressCallback) -> bool:
        """Ask the store whether the repository is still the one that was opened."""
        return self.for_invocation(settings, progress)._run(Session.is_as_opened)

    def close(self) -> None:
        self._opened.site.store.close()


def snapshots_for_update(repo: Repository, filter: SnapshotFilter) -> list[Snapshot]:
    """Do as `Repository.snapshots`, but read through the bundles that the updates keep."""

    def operation(session: Session) -> list[Snapshot]:
        read_through_bundles(session)
        return list_snapshots(session, (), filter)

    return repo._run(operation)


def browsing_session(repo: Repository) -> Session:
    """Return a session for a view, whose readers call it from their own threads."""
    opened = dataclasses.replace(repo._opened, memory=MemoryCache())
    return Session(opened, Job(repo._progress, repo._clock, cancel=[repo._cancel]))


def run_operation(
    repo: Repository, operation: Callable[[Session], T], max_duration: float | None
) -> T:
    """Run an operation that `Repository` has no method for."""
    return repo._run(operation, max_duration=max_duration)
