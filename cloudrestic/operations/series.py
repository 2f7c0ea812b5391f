"""Resumes a backup, a restore or a check over several runs, with checkpoints.

A checkpoint only saves work, and is never trusted on its own. Each operation records what it saw
and how, and the next run relies on that only where it sees the same. This module ensures three
things. Every run looks for the checkpoint. A run that ends the task removes it. And a run asks to
be repeated only if it has saved progress, so that a loop of runs always ends.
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
    """What a run leaves for the next one."""

    state: S
    reach: Reach
    packs: Collection[str] = ()
    """The packs that a prune should keep."""


class CheckpointError(StorageError):
    """The checkpoint at the end of a run could not be saved."""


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
        """Load the checkpoint. With `is_required`, refuse a store that cannot hold one.

        The checkpoint's name is derived from `ascii(task)`. So the values in `task`, with their
        class and field names, must stay the same in every release.
        """
        store, self._job = repo.storage.store, repo.job
        if is_required and not store.takes_any_key:
            raise InputError(
                f"{store.url} cannot hold a checkpoint, because it uses restic's REST protocol",
                "leave out `max_duration`, or connect to the store directly",
            )
        self.can_save = is_possible and store.takes_any_key
        self._checkpoints = Checkpoints(
            repo, cast(type[S | None], kind | None), task_id(repo, *task)
        )
        self.started_ns = now = repo.job.clock.now_ns()
        loaded = self._checkpoints.load() if self.can_save and not repo.settings.as_of else None
        loaded = loaded or Checkpoint(VERSION, now, None)
        self.state: S | None = loaded.state
        """The state that the previous run saved, or None if this is the first run."""
        self.packs = loaded.packs
        self.since_ns = loaded.since_ns or loaded.time_ns
        self._earlier = loaded
        self._earlier_digest = _digest(loaded.state)
        self.has_saved = False

    def run(
        self, work: Callable[[], bool], progress: Callable[[], SavedProgress[S] | None]
    ) -> bool:
        """Call `work`, and return its result. If that is False, save `progress` for the next run.

        `work` returns False when it reaches the time limit. If another run would not get any
        further, this raises instead of returning False.
        """
        limit = self._job.limit
        if self.can_save:
            limit.require_checkpoint()
        try:
            is_done = work()
        except CancelledError:
            if self.can_save and limit.is_over:
                self._salvage(progress)
            raise
        if not is_done and self.can_save and (last := progress()):
            self._pause(last)
        return is_done

    def save(self, progress: SavedProgress[S]) -> Error | None:
        """Save a checkpoint. Return an error if it gives no reason to start another run.

        A checkpoint can be saved at any time, in case the process crashes.
        """
        earlier, (state, reach, packs) = self._earlier, progress
        setbacks = 0 if reach > earlier.best else earlier.setbacks + (reach <= earlier.reach)
        checkpoint = Checkpoint[S | None](
            VERSION,
            self._job.clock.now_ns(),
            state,
            sorted(packs),
            self.since_ns,
            reach,
            max(reach, earlier.best),
            setbacks % MOST_SETBACKS,  # A new attempt after the error gets as many runs again.
        )
        self._checkpoints.save(checkpoint)
        self.has_saved = True
        if not self._job.limit.has_worked or _digest(state) == self._earlier_digest:
            return no_progress()
        if setbacks >= MOST_SETBACKS:
            return RepeatedWorkError(
                f"{MOST_SETBACKS} runs had to redo earlier work, and got no further",
                "allow each run more time, and find out what changes or fails between the runs",
            )
        self._job.limit.note_saving()
        return None

    def end(self) -> None:
        """Remove the checkpoint. Call this when the task is over."""
        self._checkpoints.end()

    def _salvage(self, progress: Callable[[], SavedProgress[S] | None]) -> None:
        """Try to save a checkpoint after a hard stop. The job reports whether that succeeded."""
        with suppress(Error):
            if last := progress():
                self.save(last)

    def _pause(self, progress: SavedProgress[S]) -> None:
        try:
            failure = self.save(progress)
        except StorageError as error:
            raise CheckpointError(str(error), error.hint) from error.__cause__
        if failure:
            raise failure


def _digest(state: object) -> bytes:
    return hashlib.sha256(msgspec.json.encode(state)).digest()
