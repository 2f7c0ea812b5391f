"""Deletes the files in a target directory that the snapshot does not have."""

from contextlib import suppress

from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.rule import Fate, TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.runtime.job import Job


class SurplusFiles:
    """Deletes surplus paths as far as the `TargetRule` allows, and never in a repository."""

    def __init__(
        self,
        target: DiskTarget,
        rule: TargetRule,
        record: TargetRecord,
        counts: RestoreCounts,
        job: Job,
        *,
        dry_run: bool,
    ) -> None:
        self._target = target
        self._rule = rule
        self._record = record
        self._counts = counts
        self._job = job
        self._dry_run = dry_run
        self._protected: tuple[bytes, ...] = ()

    def is_protected(self, path: bytes) -> bool:
        """Tell whether `path` is, or lies in, the repository or a mirror.

        Ask about parents first.
        """
        if (path + b"/").startswith(self._protected):
            return True
        with suppress(OSError):
            if self._rule.key_file and self._target.stat(b"%b/%b" % (path, self._rule.key_file)):
                self._protected += (path + b"/",)
                place = shown(path or b"/")
                self._job.warn(f"deleting nothing in {place}: it is the repository, or a mirror")
                return True
        return False

    def delete(self, path: bytes) -> bool:
        """Delete `path` and its contents, as far as the rule allows. Return whether it is gone."""
        last = None
        for last in self._target.removable(path, self._may_go):
            self._job.check()
            self._job.limit.check()
            if not self._dry_run:
                self._target.remove(last)
                self._record.note_deleted(1)
            self._counts.done("deleted", last)
        return last == path

    def _may_go(self, path: bytes) -> bool:
        if (fate := self._rule.fate(path)) is Fate.SPARE:
            self._counts.spared(path)
        return fate is Fate.DELETE and not self.is_protected(path)
