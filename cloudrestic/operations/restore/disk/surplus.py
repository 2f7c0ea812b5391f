"""Deletes the files in a target directory that the snapshot does not have."""

import os
import stat
from contextlib import suppress
from functools import partial

from cloudrestic.errors import DamageError
from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.format.node import is_safe_name
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.rule import Fate, TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.runtime.job import Job


class SurplusFiles:
    """Deletes surplus paths as far as the `TargetRule` allows, and never in a repository."""

    def __init__(
        self,
        target: DiskTarget,
        reader: Reader,
        options: RestoreOptions,
        rule: TargetRule,
        record: TargetRecord,
        counts: RestoreCounts,
        job: Job,
    ) -> None:
        self._target = target
        self._reader = reader
        self._options = options
        self._rule = rule
        self._record = record
        self._counts = counts
        self._job = job
        self._protected: tuple[bytes, ...] = ()

    def delete_from(self, directory: bytes, tree: bytes) -> None:
        """Delete the entries of a directory that its tree does not have.

        Call this before writing there, which matters if the file system ignores case.
        """
        try:
            names = {node.name for node in self._reader.nodes(tree)}
        except DamageError:
            return  # The walk reports the damage. The right entries are unknown, so delete nothing.
        if not all(map(is_safe_name, names)) or self._is_protected(directory):
            return
        for name in self._target.names(directory):
            if name not in names and not name.endswith(self._target.partial_suffix):
                path = b"%b/%b" % (directory, name)
                self._counts.attempt(path, partial(self._delete, path))

    def clear_way(self, path: bytes, found: os.stat_result | None) -> bool:
        """Empty a directory that is in the way of another kind of entry.

        Return False if it stays.
        """
        if not (found and stat.S_ISDIR(found.st_mode)):
            return True
        below = [b"%b/%b" % (path, name) for name in self._target.names(path)]
        if not below:
            return True
        may_delete = self._options.delete and not self._is_protected(path)
        if may_delete and all(list(map(self._delete, below))):
            return True
        why = ", and not all may be deleted" if self._options.delete else " (`delete` removes it)"
        self._counts.failed(path, f"a directory with files is in the way{why}")
        return False

    def _is_protected(self, path: bytes) -> bool:
        """Tell whether `path` is, or lies in, the repository or a mirror.

        Ask about parents first.
        """
        if (path + b"/").startswith(self._protected):
            return True
        if is_protected := self.is_repository(path):
            self._protected += (path + b"/",)
            place = shown(path or b"/")
            self._job.warn(f"deleting nothing in {place}: it is the repository, or a mirror")
        return is_protected

    def is_repository(self, path: bytes) -> bool:
        """Tell whether a directory is the repository or a mirror."""
        with suppress(OSError):
            key_file = self._rule.key_file
            return bool(key_file and self._target.stat(b"%b/%b" % (path, key_file)))
        return False

    def _delete(self, path: bytes) -> bool:
        """Delete `path` and its contents, as far as the rule allows. Return whether it is gone."""
        last = None
        for last in self._target.removable(path, self._may_go):
            self._job.check()
            self._job.limit.check()
            self._counts.expect_deletions(1)
            if not self._options.dry_run:
                self._target.remove(last)
                self._record.note_deleted(1)
            self._counts.done("deleted", last)
        return last == path

    def _may_go(self, path: bytes) -> bool:
        if (fate := self._rule.fate(path)) is Fate.SPARE:
            self._counts.spared(path)
        return fate is Fate.DELETE and not self._is_protected(path)
