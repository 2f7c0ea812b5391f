"""What a restore may overwrite and delete. Disks and buckets share this rule."""

from enum import Enum, auto

from cloudrestic.files.bucket.exclusions import KeyExclusions, rules_of
from cloudrestic.files.bucket.nodes import has_stand_in
from cloudrestic.format.coverage import GapList, KeyRules, coverage_in
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.selection import Selection
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic_backends.bucket import Item

REFUSED = "the snapshot has only a damaged copy, so the existing one is kept; remove it to get that"


class Treatment(Enum):
    """Of something that the target has under a name that the snapshot has too."""

    KEEP = auto()
    """It is left alone, whatever it holds."""
    TRUST = auto()
    """It is taken to have the right content."""
    COMPARE = auto()
    """It is replaced, unless it proves to be right."""
    REFUSE = auto()
    """It is left alone and reported, because it may be the only whole copy."""


class Fate(Enum):
    """Of something in the target that the snapshot does not have, under `delete`."""

    DELETE = auto()
    SPARE = auto()
    """The snapshot does not say that it was absent."""
    IGNORE = auto()
    """The restore's patterns do not select it."""


class TargetRule:
    def __init__(
        self,
        options: RestoreOptions,
        snapshot: Snapshot | None = None,
        folder: bytes = b"/",
        key_file: str = "",
    ) -> None:
        """`folder` is the one of the snapshot that is restored. Paths are relative to it."""
        self.key_file = as_bytes(key_file)
        """Nothing is deleted in a folder that has this. It is the repository, which we may reach
        by a way that we cannot see through, or a mirror of it."""
        self._options = options
        self._selection = Selection(options)
        self._folder = folder.rstrip(b"/")
        coverage = coverage_in(snapshot.document if snapshot else b"")
        self._unread, self._excluded = GapList(coverage.unread), GapList(coverage.excluded)
        self._damaged = GapList(gap for gap in coverage.unread if gap.damaged)
        self._is_exhaustive = coverage.is_exhaustive
        self._rules = rules_of(snapshot) if snapshot else KeyRules()
        self._exclusions: KeyExclusions | None = None

    def treatment(self, path: bytes, *, is_older: bool, fits: bool, looks_same: bool) -> Treatment:
        """It `fits` if it has the snapshot's size, and `looks_same` by time and any version."""
        overwrite = self._options.overwrite
        if overwrite == "never" or (overwrite == "if-newer" and not is_older):
            return Treatment.KEEP
        damaged = self._damaged
        if damaged and not fits and (has_stand_in(path) or damaged.covers(self._folder + path)):
            return Treatment.REFUSE
        is_trusted = overwrite == "if-changed" and fits and looks_same and not self._options.verify
        return Treatment.TRUST if is_trusted else Treatment.COMPARE

    def fate(self, path: bytes, object: Item | None = None) -> Fate:
        """For a file or directory on a disk, or with `object` for one in a bucket."""
        if not self._selection.selects(path):
            return Fate.IGNORE
        path = self._folder + path
        if object:
            is_spared = self._unread.covers(path) or self._was_excluded(path, object)
        else:  # The record has keys, and a stand-in on a disk does not tell which it is for.
            is_spared = bool(self._unread) and (self._unread.covers(path) or has_stand_in(path))
        return Fate.SPARE if is_spared else Fate.DELETE

    def _was_excluded(self, path: bytes, object: Item) -> bool:
        if self._excluded.covers(path) or (object.may_be_archived and not self._is_exhaustive):
            return True
        rules = self._exclusions = self._exclusions or KeyExclusions(self._rules)
        key = as_text(path[1:])
        return rules.by_key(key) or rules.by_folder(key) or rules.by_size(object.size)
