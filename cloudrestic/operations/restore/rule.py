"""Decides what a restore may overwrite and delete, on a disk and in a bucket alike."""

from enum import Enum, auto

from cloudrestic.files.bucket.exclusions import KeyExclusions, rules_of
from cloudrestic.files.bucket.nodes import has_stand_in
from cloudrestic.format.coverage import GapList, KeyRules, coverage_in
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic_backends.bucket import Item

REFUSED = (
    "the snapshot has only a damaged copy, so the existing one is kept; remove it to get that copy"
)


class Treatment(Enum):
    """What to do with an item in the target whose name the snapshot also has."""

    KEEP = auto()
    """Leave the item alone, whatever it contains."""
    TRUST = auto()
    """Assume that the item has the right content."""
    COMPARE = auto()
    """Replace the item unless a comparison shows that it is right."""
    REFUSE = auto()
    """Leave the item alone and report it, because it may be the only intact copy."""


class Fate(Enum):
    """What `delete` does with an item in the target that the snapshot does not have."""

    DELETE = auto()
    SPARE = auto()
    """Keep the item, because the snapshot does not prove that it was absent from the source."""
    IGNORE = auto()
    """Keep the item, because the restore's patterns do not select it."""


class TargetRule:
    """Applies the `overwrite` and `delete` options, given what the snapshot says it lacks."""

    def __init__(
        self,
        options: RestoreOptions,
        snapshot: Snapshot | None = None,
        folder: bytes = b"/",
        key_file: str = "",
    ) -> None:
        """Build the rule for restoring `folder` of the snapshot. Paths are relative to `folder`."""
        self.key_file = as_bytes(key_file)
        """The path of the repository's key file. Nothing is deleted in a folder that has it.

        Such a folder is a mirror of the repository, or the repository itself under a name that we
        cannot recognise.
        """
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
        """Decide what to do with an existing item.

        `fits` means that its size matches the snapshot. `looks_same` means that its modification
        time matches, and its version if it has one.
        """
        overwrite = self._options.overwrite
        if overwrite == "never" or (overwrite == "if-newer" and not is_older):
            return Treatment.KEEP
        damaged = self._damaged
        if damaged and not fits and (has_stand_in(path) or damaged.covers(self._folder + path)):
            return Treatment.REFUSE
        is_trusted = overwrite == "if-changed" and fits and looks_same and not self._options.verify
        return Treatment.TRUST if is_trusted else Treatment.COMPARE

    def fate(self, path: bytes, object: Item | None = None) -> Fate:
        """Decide whether to delete a surplus path. For a bucket, pass the listed `object` too."""
        if not self._selection.selects(path):
            return Fate.IGNORE
        path = self._folder + path
        if object:
            is_spared = self._unread.covers(path) or self._was_excluded(path, object)
        else:
            # The snapshot records keys, and a stand-in name on a disk does not reveal its key.
            is_spared = bool(self._unread) and (self._unread.covers(path) or has_stand_in(path))
        return Fate.SPARE if is_spared else Fate.DELETE

    def _was_excluded(self, path: bytes, object: Item) -> bool:
        if self._excluded.covers(path) or (object.may_be_archived and not self._is_exhaustive):
            return True
        if object.is_archived and self._rules.skip_archived:
            return True
        rules = self._exclusions = self._exclusions or KeyExclusions(self._rules)
        key = as_text(path[1:])
        return rules.by_key(key) or rules.by_folder(key) or rules.by_size(object.size)
