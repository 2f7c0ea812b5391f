"""Counts the progress of a running restore, and reports each item's outcome."""

import errno
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable

import msgspec

from cloudrestic.errors import DamageError, Error, InputError, RefusedPackError, StorageError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.options import RestoreResult
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.repository.trees.walk import RenamedError
from cloudrestic.runtime.events import Action, ItemDone, Progress
from cloudrestic.runtime.job import Job

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


_SUMS = (
    *("_items_total", "_items_done", "_items_skipped", "_items_amended", "_verified"),
    *("_bytes_total", "_bytes_done", "_bytes_skipped", "items_deleted", "items_spared"),
)


class Tally(msgspec.Struct):
    """The counts of one worker, as they are passed to the join."""

    sums: dict[str, int]
    """The counters, by their names without the underscore."""
    not_kept: dict[str, int]
    undescribed: set[Action]
    met_damage: bool
    store_hint: str


class RestoreCounts:
    """The counters of one restore, from which its progress events and its result are built."""

    def __init__(
        self, job: Job, *, report_items: bool, expected_bytes: int, is_dry_run: bool = False
    ) -> None:
        """Start counting. `expected_bytes` serves as the total until the walk has finished."""
        self.expected_bytes = expected_bytes
        self.met_damage = False
        self.store_hint = ""
        """The store's advice, if it refused to return a pack that may well be intact."""
        self.most_deletions: float = math.inf
        self.not_kept = Counter[str]()
        self.undescribed: set[Action] = set()
        """How objects were written of which the snapshot has only headers and metadata."""
        self.cost: Estimate | None = None
        self._job = job
        self._report_items = report_items
        self._is_dry_run = is_dry_run
        self._started = time.monotonic()
        self._mutex = threading.Lock()
        self._items_total = self._items_done = self._items_skipped = self.items_deleted = 0
        self._bytes_total = self._bytes_done = self._bytes_skipped = self._verified = 0
        self.items_spared = self._items_amended = 0

    def plan(self, size: int = 0, items: int = 1) -> None:
        """Add items to the totals. `size` is that of all of them."""
        with self._mutex:
            self._items_total += items
            self._bytes_total += size

    def wrote(self, size: int) -> None:
        with self._mutex:
            self._bytes_done += size

    def restored(self, items: int, size: int) -> None:
        """Do as `wrote` and `done` for many new items, when nobody asks for their reports."""
        with self._mutex:
            self._items_done += items
            self._bytes_done += size

    def verified(self) -> None:
        with self._mutex:
            self._verified += 1

    def spared(self, path: bytes) -> None:
        self.items_spared += 1
        verb = "would spare" if self._is_dry_run else "sparing"
        self._job.detail(f"{verb} {shown(path)}, which the backup did not cover")

    def expect_deletions(self, count: int) -> None:
        """Raise unless this many more items may be deleted."""
        if self.items_deleted + count > self.most_deletions:
            raise InputError(
                "the target has gained items during the restore, so `max_delete` has stopped it",
                "stop what writes there, and run it again",
            )

    def amended(self, path: bytes, size: int) -> None:
        """Count an object as finished, of which only settings were sent."""
        with self._mutex:
            self._items_amended += 1
            self._bytes_total -= size
            self._bytes_skipped += size
        self.done("updated", path)

    def lost(self, attributes: Iterable[str]) -> None:
        with self._mutex:
            self.not_kept.update(attributes)

    def done(self, action: Action, path: bytes, size: int = 0) -> None:
        """Count an item as finished.

        An `unchanged` item is moved from the totals to the skipped.
        """
        with self._mutex:
            if action == "deleted":
                self.items_deleted += 1
            elif action == "unchanged":
                self._items_total -= 1
                self._bytes_total -= size
                self._items_skipped += 1
                self._bytes_skipped += size
            else:
                self._items_done += 1
        if self._report_items:
            self._job.emit(ItemDone(action, path, size))

    def failed(self, path: bytes, error: OSError | Error | str) -> None:
        """Report that an item failed. Only a full disk raises: otherwise the restore goes on."""
        cause = error.strerror if isinstance(error, OSError) else error
        message = f"cannot restore {shown(path)}: {cause}"
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise StorageError(
                message, "free some space; the same command then continues the restore"
            )
        self.met_damage |= isinstance(error, DamageError) and not isinstance(error, RenamedError)
        if isinstance(error, RefusedPackError):
            self.store_hint = error.hint
        self._job.problem(message, path)

    def attempt(self, path: bytes, action: Callable[[], object]) -> None:
        """Run `action`. If it meets an OS error or damage, report `path` as failed."""
        try:
            action()
        except (OSError, DamageError) as error:
            self.failed(path, error)

    def tally(self) -> Tally:
        sums = {name.lstrip("_"): getattr(self, name) for name in _SUMS}
        return Tally(sums, dict(self.not_kept), self.undescribed, self.met_damage, self.store_hint)

    def include(self, tally: Tally) -> None:
        for name in _SUMS:
            setattr(self, name, getattr(self, name) + tally.sums.get(name.lstrip("_"), 0))
        self.not_kept.update(tally.not_kept)
        self.undescribed |= tally.undescribed
        self.met_damage |= tally.met_damage
        self.store_hint = self.store_hint or tally.store_hint

    def progress(self) -> Progress:
        return Progress(
            phase="restore",
            seconds_elapsed=time.monotonic() - self._started,
            items_done=self._items_done,
            items_total=self._items_total,
            bytes_done=self._bytes_done,
            bytes_total=max(self._bytes_total, self.expected_bytes - self._bytes_skipped),
            items_skipped=self._items_skipped,
            bytes_skipped=self._bytes_skipped,
            items_deleted=self.items_deleted,
            errors=self._job.problem_count,
        )

    def result(self, snapshot: Snapshot) -> RestoreResult:
        return RestoreResult(
            snapshot=snapshot,
            items_total=self._items_total,
            items_restored=self._items_done,
            items_skipped=self._items_skipped,
            items_deleted=self.items_deleted,
            items_spared=self.items_spared,
            items_amended=self._items_amended,
            not_kept=dict(sorted(self.not_kept.items())),
            cost=self.cost,
            files_verified=self._verified,
            bytes_total=self._bytes_total,
            bytes_restored=self._bytes_done,
            bytes_skipped=self._bytes_skipped,
            problems=tuple(self._job.problems),
            problem_count=self._job.problem_count,
        )
