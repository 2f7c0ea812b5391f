"""Carrying one task over several runs. Backup, restore and check all do it this way.

A checkpoint saves work and vouches for nothing. Each operation keeps in its state what it saw and
how, and the next run believes that only where it sees the same. This module sees to the rest:
every run finds the checkpoint, a run that ends the task removes it, and a run asks to be repeated
only if it has saved progress, so that a loop of runs always ends.
"""

import hashlib
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar, cast

import msgspec

from cloudrestic.errors import CancelledError, Error, InputError, StorageError
from cloudrestic.format.checkpoint import VERSION, Checkpoint, Reach
from cloudrestic.repository.checkpoints import Checkpoints, task_id
from cloudrestic.repository.session import Session
from cloudrestic.runtime.time_limit import no_progress

S = TypeVar("S")

MOST_SETBACKS = 5


class SavedProgress(NamedTuple, Generic[S]):
    """What a run hands on to the next."""

    state: S
    reach: Reach
    packs: Collection[str] = ()
    """Those that a prune should spare."""


class CheckpointError(StorageError):
    """The store did not take the checkpoint with which a run was to end."""


class RepeatedWorkError(Error):
    """The runs of a series keep redoing the same work."""


class Series(Generic[S]):
    """The runs of one task, as the current run sees them."""

    def __init__(
        self,
        repo: Session,
        kind: type[S],
        task: Sequence[object],
        *,
        is_required: bool,
        is_possible: bool = True,
    ) -> None:
        """Load the checkpoint. `is_required` refuses a repository that cannot keep one."""
        store, self._job = repo.storage.store, repo.job
        if is_required and not store.takes_any_key:
            raise InputError(
                f"{store.url} has no place for a checkpoint, as it speaks restic's REST protocol",
                "leave out --max-duration, or reach the store directly",
            )
        self.can_save = is_possible and store.takes_any_key
        self._checkpoints = Checkpoints(
            repo, cast(type[S | None], kind | None), task_id(repo, *task)
        )
        self.started_ns = now = repo.job.clock.now_ns()
        loaded = self._checkpoints.load() if self.can_save and not repo.settings.as_of else None
        loaded = loaded or Checkpoint(VERSION, now, None)
        self.state: S | None = loaded.state
        """What the last run left. None if this is the first."""
        self.packs = loaded.packs
        self.since_ns = loaded.since_ns or loaded.time_ns
        self._earlier = loaded
        self._earlier_digest = _digest(loaded.state)
        self.has_saved = False

    def run(
        self, work: Callable[[], bool], standing: Callable[[], SavedProgress[S] | None]
    ) -> bool:
        """Do `work`, which returns False if its time was up, and then save its `standing`.

        It raises instead of returning False if another run would be no use.
        """
        limit = self._job.limit
        if self.can_save:
            limit.require_checkpoint()
        try:
            is_done = work()
        except CancelledError:
            if self.can_save and limit.is_over:
                self._salvage(standing)
            raise
        if not is_done and self.can_save and (last := standing()):
            self._pause(last)
        return is_done

    def save(self, standing: SavedProgress[S]) -> None:
        """Save a checkpoint. This can be done at any time, against a crash."""
        earlier, (state, reach, packs) = self._earlier, standing
        setbacks = self._setbacks(reach)
        checkpoint = Checkpoint[S | None](
            VERSION,
            self._job.clock.now_ns(),
            state,
            sorted(packs),
            self.since_ns,
            reach,
            max(reach, earlier.best),
            setbacks % MOST_SETBACKS,  # Whoever tries again after the error gets as many runs.
        )
        self._checkpoints.save(checkpoint)
        self.has_saved = True
        if setbacks < MOST_SETBACKS and self._has_gained(state):
            self._job.limit.note_saving()

    def end(self) -> None:
        """Remove the checkpoint. Call this when the task is over."""
        self._checkpoints.end()

    def _salvage(self, standing: Callable[[], SavedProgress[S] | None]) -> None:
        """The run was cut off. The job reports whether any progress was saved."""
        with suppress(Error):
            if last := standing():
                self.save(last)

    def _pause(self, standing: SavedProgress[S]) -> None:
        try:
            self.save(standing)
        except StorageError as error:
            raise CheckpointError(str(error), error.hint) from error.__cause__
        if not self._has_gained(standing.state):
            raise no_progress()
        if self._setbacks(standing.reach) >= MOST_SETBACKS:
            raise RepeatedWorkError(
                f"{MOST_SETBACKS} runs had to redo earlier work, and got no further",
                "allow a run more time, and see what keeps changing or failing between the runs",
            )

    def _has_gained(self, state: S) -> bool:
        return self._job.limit.has_worked and _digest(state) != self._earlier_digest

    def _setbacks(self, reach: Reach) -> int:
        earlier = self._earlier
        return 0 if reach > earlier.best else earlier.setbacks + (reach <= earlier.reach)


def _digest(state: object) -> bytes:
    return hashlib.sha256(msgspec.json.encode(state)).digest()
