"""Finds the latest snapshot of a bucket, and makes the backups of one bucket save in turn."""

from contextlib import suppress
from dataclasses import replace

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.exclusions import rules_of
from cloudrestic.format.coverage import KeyRules, coverage_in
from cloudrestic.format.snapshot import REPAIRED_TAG, Mark, Snapshot
from cloudrestic.operations.backup.steps import BackupSteps
from cloudrestic.operations.buckets import main_line
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.inventory import Inventory, prove_restorable
from cloudrestic.repository.locks.files import Mode
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.runtime.clock import MINUTE

_TURN_TIMEOUT = 20 * 60.0
_CLOCKS_DIFFER_BY = 60 * MINUTE
_PACKS_IN_ONE_LISTING = 1000
_MOST_HOLDERS = 30


class BucketHistory:
    """The snapshots of one bucket and host, as a backup of that bucket sees them."""

    def __init__(self, steps: BackupSteps, url: str, *, tolerates_damage: bool) -> None:
        self._steps = steps
        self._url = url
        self._tolerates_damage = tolerates_damage
        self._has_turn = False
        self._line: list[Snapshot] = []
        self.applies = not (steps.options.dry_run or steps.options.time or steps.options.source_at)
        """False for a backup that saves nothing, or that does not claim to be the latest."""
        self.latest: Snapshot | None = None
        self.last_whole: Snapshot | None = None
        """The latest snapshot for which the whole bucket was listed."""
        self.was_repaired = False
        """Whether the latest snapshot has a repaired copy, or is one."""

    def take_turn(self) -> None:
        """Wait for other backups of this bucket, and keep them waiting until ours is saved."""
        if self.applies and not self._has_turn:
            self._has_turn = True
            repo = self._steps.repo
            timeout = max(repo.settings.retry_lock, _TURN_TIMEOUT)
            timeout = max(0.1, min(timeout, repo.job.limit.seconds_left / 2))
            turn = f"{self._steps.host} {self._url}"
            self._steps.held.enter_context(repo.guard.holding(Mode.SHARED, timeout, turn))
            repo.window.wait()  # Wait until the previous writer's snapshot is visible.

    def refresh(self) -> Snapshot | None:
        """List the snapshots again, and return the latest."""
        self.latest = self._find_latest() if self.applies else None
        return self.latest

    def holders(self, rules: KeyRules) -> list[Snapshot]:
        """Return the snapshots, newest first, that may be the last to hold an archived object.

        They end at the first that is known to be complete and has the same exclusions, because it
        has all that those before it could give. Of a long run of others, only the ends count.
        """
        found = []
        for snapshot in self._line:
            found.append(snapshot)
            is_alike = replace(rules_of(snapshot), skip_archived=rules.skip_archived) == rules
            coverage = coverage_in(snapshot.document)
            if is_alike and coverage.is_exhaustive and not coverage.unread:
                break
        return found[:_MOST_HOLDERS] + found[_MOST_HOLDERS:][-1:]

    def damage_in(self, snapshot: Snapshot, index: BlobIndex) -> DamageError | None:
        """Look for lost data of a snapshot, if one request can list all packs.

        In a larger repository, only a backup of the whole bucket looks for every pack.
        """
        if len(index.packs) > _PACKS_IN_ONE_LISTING:
            return None
        with suppress(DamageError):
            Inventory(self._steps.repo, index).expect_all_sound()
            return None
        try:
            prove_restorable(self._steps.repo, snapshot.tree)
        except DamageError as error:
            return error
        return None

    def _find_latest(self) -> Snapshot | None:
        repo = self._steps.repo
        ours = SnapshotFilter(hosts=[self._steps.host], paths=[self._url])
        not_after = repo.job.clock.now_ns() + _CLOCKS_DIFFER_BY
        try:
            candidates = SnapshotList(repo).timely(ours, not_after)
        except DamageError:
            if self._tolerates_damage:
                return None
            raise
        # Whatever its date, a snapshot of old versions does not show what the bucket had last.
        candidates = [s for s in candidates if not Mark.PAST.is_on(s)]
        self._line = snapshots = main_line(candidates)
        newest = (s for s in candidates if s.time_ns == snapshots[0].time_ns)
        self.was_repaired = any(s.original and REPAIRED_TAG in s.tags for s in newest)
        self.last_whole = next((s for s in snapshots if not Mark.UPDATE.is_on(s)), None)
        return snapshots[0] if snapshots else None
