"""Defines what a backup's checkpoint holds, and resumes the next run from it.

A checkpoint is treated like a parent snapshot: each file is compared with its entry, and each blob
is looked up in the index. So a prune or a change in the source between runs only costs time.

If that comparison used up a whole run, no run would get any further. In that case the finished part
is adopted: its blobs are still looked up, but the source is not examined again. The snapshot then
takes the time at which that part was seen, and the record of what that part lacks.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from copy import copy

import msgspec
from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.files.omissions import Omissions
from cloudrestic.format import limits
from cloudrestic.format.checkpoint import Reach
from cloudrestic.format.coverage import Coverage
from cloudrestic.format.ids import ID_SIZE
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.tree import decode_tree, encode_tree
from cloudrestic.operations.backup.assembly import Position
from cloudrestic.operations.backup.counts import Added, BackupCounts
from cloudrestic.operations.series import SavedProgress, Series
from cloudrestic.runtime.events import Problem
from cloudrestic.runtime.job import Job

END: Position = [(b"\xff" * 256, True)]


class Stretch(msgspec.Struct):
    """The part of the source that one run has backed up, from the start to the position `end`.

    The last entry of each of its trees may be unfinished.
    """

    tree: bytes
    end: Position
    files: dict[str, int]
    dirs: dict[str, int]
    size: int
    memos: list[bytes] = []
    """For the root and each unfinished directory, the rest of its listing from a `SlowSource`."""
    seen_ns: int = 0
    """When the run began that saw the oldest part of the stretch."""
    coverage: Coverage | None = None
    """What the stretch lacks. If that is unknown, it can be compared with but not adopted."""


class BackupState(msgspec.Struct, kw_only=True):
    """The state that a backup stores in its checkpoint."""

    since_ns: int
    """When the first run began."""
    base_id: str | None = None
    base: bytes | None = None
    """`base_id` and `base` are the latest snapshot when the first run began, and its tree."""
    stretches: list[Stretch] = []
    """The stretches, newest first. An older one is kept as long as it reaches further."""
    files: list[tuple[bytes, bytes]] = []
    """The files beyond the stretch that are partly or fully read: location, and a one-node tree."""
    problems: list[Problem] | None = []
    is_hurried: bool = False
    """Whether a run has spent too much of its time on checking the stretch again."""
    data: Added = msgspec.field(default_factory=Added)
    trees: Added = msgspec.field(default_factory=Added)


class Resumption:
    """Gives a run what earlier runs have saved, and builds the state for the next checkpoint."""

    def __init__(
        self,
        series: Series[BackupState],
        base: Snapshot | None,
        superseded_ns: int,
        omissions: Omissions,
        counts: BackupCounts,
        job: Job,
    ) -> None:
        """Load the checkpoint. A complete backup that ended at `superseded_ns` outdates it.

        Of a series that began before that time, only the partly read files are used.
        """
        self.series = series
        self.omissions = omissions
        self.may_adopt = job.limit.is_set and series.can_save
        """Whether a stretch may be taken without looking at the source, when time is short."""
        self.adopted: Stretch | None = None
        self._counts = counts
        self._job = job
        self._packs = set(series.packs)
        self.state = state = BackupState(since_ns=series.started_ns)
        if base:
            state.base_id, state.base = base.id, bytes.fromhex(base.tree)
        if earlier := series.state:
            job.info("carrying on from a checkpoint")
            state.files = earlier.files
            if earlier.since_ns > superseded_ns:
                self.state = earlier
                counts.data.include(earlier.data)
                counts.trees.include(earlier.trees)
        self._files = dict(self.state.files)

    @property
    def frontier(self) -> Position:
        """The furthest position that earlier runs have reached in a stretch that can be adopted."""
        return max((s.end for s in self.state.stretches if s.coverage), default=[])

    @property
    def other_trees(self) -> list[bytes]:
        """The trees of the stretches with which files should still be compared."""
        start = self.adopted.end if self.adopted else []
        return [stretch.tree for stretch in self.state.stretches if stretch.end > start]

    def take_file(self, location: bytes) -> Node | None:
        """Remove and return a file's node from the checkpoint. It may list only the first blobs."""
        try:
            tree = self._files.pop(location, None) if self._files else None
            return next(decode_tree(tree), None) if tree else None
        except DamageError:
            return None

    def adopt(self, is_whole: Callable[[bytes], bool]) -> Stretch | None:
        """Adopt the furthest stretch and return it, if time is short and all its blobs exist."""
        state, counts, self.adopted = self.state, self._counts, None
        stretch = next((s for s in state.stretches if s.coverage and s.end == self.frontier), None)
        if not (stretch and stretch.coverage and state.is_hurried and self.may_adopt):
            return None
        if not is_whole(stretch.tree):
            state.is_hurried = False
            for each in state.stretches:
                each.coverage = None
            return None
        self.adopted = stretch
        self.omissions.include(stretch.coverage)
        reported = set(self._job.problems)
        for problem in state.problems or ():  # The problems of that stretch still apply.
            if problem not in reported:
                self._job.problem(problem.message, problem.path)
        counts.files, counts.dirs = Counter(stretch.files), Counter(stretch.dirs)
        counts.size = counts.bytes_reused = stretch.size
        counts.files_reused = counts.files.total()
        return stretch

    def stretch(self, tree: bytes, end: Position) -> Stretch:
        """Describe what this run has backed up so far. The counts must not change meanwhile."""
        counts = self._counts
        seen_ns = self.adopted.seen_ns if self.adopted else self.series.started_ns
        return Stretch(tree, end, dict(counts.files), dict(counts.dirs), counts.size, [], seen_ns)

    def saved_progress(
        self, stretch: Stretch | None, files: Iterable[tuple[bytes, Node]], data: Added
    ) -> SavedProgress[BackupState]:
        """Build a checkpoint. Without `stretch`, the old stretches stay and only `files` is new."""
        earlier, begun = self.state, dict(files)
        stretches = earlier.stretches
        if stretch:
            stretch.coverage = self.omissions.coverage()
            if sum(map(len, stretch.memos)) > limits.CHECKPOINT // 4:
                stretch.memos = []
            stretches = [stretch, *(old for old in stretches if old.end > stretch.end)]
        problems = self._job.problems.copy()
        if any(old is not stretch and old.coverage for old in stretches):
            problems += earlier.problems or ()
        loose = self._files.copy() | {place: encode_tree([node]) for place, node in begun.items()}
        state = replace(
            earlier,
            stretches=stretches,
            files=list(loose.items()),
            problems=list(dict.fromkeys(problems))[: limits.GAPS],
            data=data,
            trees=copy(self._counts.trees),
        )
        blobs = sum(len(node.content or b"") for node in begun.values()) // ID_SIZE
        place = _sortable(stretch.end if stretch else self.frontier)
        return SavedProgress(state, Reach(place, blobs), self._packs)

    def note_packs(self, packs: Iterable[str]) -> None:
        self._packs.update(packs)


def _sortable(position: Position) -> str:
    return b"".join(b"%b\0%c" % (name, is_finished) for name, is_finished in position).hex()
