"""Extends the object-lock retention of every file that the snapshots need.

New snapshots reuse old packs, so the retention that a pack got at upload is not enough.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from cloudrestic.errors import DamageError, InputError, StorageError
from cloudrestic.format.ids import BlobType
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.index.inventory import Inventory
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList, in_order
from cloudrestic.repository.storage.cold import SMALL_REQUESTS
from cloudrestic.repository.storage.errors import is_outage
from cloudrestic.repository.storage.layout import CONFIG_KEY, SETTINGS_KEY, FileType
from cloudrestic.repository.storage.retention import RetentionPolicy
from cloudrestic.repository.stored_settings import load_settings
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.workers import map_ahead
from cloudrestic_backends.lifecycle import Retention, RetentionMode

_NEGLIGIBLE = 0.01
"""A retention that is short by less than this share of the period is not worth a request."""


@dataclass(frozen=True)
class Protection:
    """How long the bucket's retention protects one snapshot from deletion.

    Attributes:
        snapshot: The snapshot that is protected.
        until_ns: Until when the bucket retains every file that the snapshot needs. It is in
            nanoseconds since the Unix epoch, and 0 if any of those files is not retained now.
    """

    snapshot: Snapshot
    until_ns: int


@dataclass(frozen=True, kw_only=True)
class ProtectResult(ResultWithProblems):
    """What `protect` extended, and how long each snapshot is now protected.

    Attributes:
        snapshots: The protection of each snapshot, oldest first. A dry run reports the current
            dates.
        files_needed: The number of repository files that must be retained.
        files_extended: The number of files whose retention was extended, or would be in a dry run.
    """

    snapshots: tuple[Protection, ...]
    files_needed: int
    files_extended: int


class ProtectIncompleteError(IncompleteError[ProtectResult]):
    """Some snapshots are not protected for the whole period."""


def protect(repo: Session, *, dry_run: bool, is_new: bool = False) -> ProtectResult:
    """Extend the retention of all needed files to the repository's retention period.

    `repo` must have no cache, or a cached copy would hide that a file was overwritten in the store.
    `is_new` means that retention was just switched on, so having no snapshot is not a problem.
    """
    job, storage = repo.job, repo.storage
    with repo.reading():
        repo.adopt_retention(load_settings(storage, repo.codec))
        if storage.policy is None:
            raise InputError(
                "the repository has no retention",
                "set one with `cloudrestic settings --retention 30d`; if it had one, find out who"
                " removed it",
            )
        snapshots = _snapshots(repo)
        reader = BlobReader(repo, load_index(repo))
        needed = _NeededPacks(repo, reader, Inventory(repo, reader.index))
        for snapshot in snapshots:
            needed.add(snapshot)
        packs = needed.numbers()

        def keys(type: FileType, ids: Iterable[str]) -> list[str]:
            return [storage.layout.key(type, id) for id in ids]

        common = [CONFIG_KEY, *keys(FileType.KEY, _sound_keys(repo))]
        common += keys(FileType.INDEX, reader.index.files)
        of_packs = dict(
            zip(packs, keys(FileType.PACK, (reader.index.packs[n].id for n in packs)), strict=True)
        )
        own = keys(FileType.SNAPSHOT, (snapshot.id for snapshot in snapshots))
        extender = _Extender(repo, storage.policy, dry_run=dry_run)
        until = extender.extend([SETTINGS_KEY, *common, *of_packs.values(), *own])
        dates = needed.retained_until(snapshots, {n: until[key] for n, key in of_packs.items()})
        floor = min(until[key] for key in common)
        protections = tuple(
            Protection(snapshot, min(floor, until[key], date))
            for snapshot, key, date in zip(snapshots, own, dates, strict=True)
        )
    if not is_new:
        _report_gaps(job, protections)
    result = ProtectResult(
        snapshots=protections,
        files_needed=len(until),
        files_extended=extender.count,
        problems=tuple(job.problems),
        problem_count=job.problem_count,
    )
    if not result.ok:
        hint = "see the errors; for damage, run `cloudrestic check`, and consider `as_of`"
        raise ProtectIncompleteError("not every snapshot is protected", hint, result)
    return result


def _report_gaps(job: Job, protections: Sequence[Protection]) -> None:
    if not protections:
        job.problem("there is no snapshot to protect")
    elif (unsafe := sum(not each.until_ns for each in protections)) and not job.problem_count:
        snapshots = plural(unsafe, "snapshot")
        job.problem(f"files of {snapshots} are not retained; run `cloudrestic protect`")


def _sound_keys(repo: Session) -> Iterator[str]:
    for id in repo.storage.list(FileType.KEY):
        if fault := repo.storage.fault_of(FileType.KEY, id):
            repo.job.problem(str(fault))
        else:
            yield id


def _snapshots(repo: Session) -> list[Snapshot]:
    found = []
    for snapshot in SnapshotList(repo):
        if isinstance(snapshot, DamageError):
            repo.job.problem(str(snapshot))
        else:
            found.append(snapshot)
    return sorted(found, key=in_order)


class _NeededPacks:
    """The packs that the snapshots need, from a single reading of each tree.

    It keeps a few numbers for each tree, so that the dates can be worked out afterwards without
    downloading the trees again.
    """

    def __init__(self, repo: Session, reader: BlobReader, inventory: Inventory) -> None:
        self._job = repo.job
        self._reader = reader
        self._inventory = inventory
        self._seen = NeededBlobs(reader, repo.job)
        self._groups: dict[tuple[int, ...], int] = {}
        """Numbers each group of packs that hold the intact copies of a blob. Most have one pack,
        and the group of a lost blob is empty."""
        self._trees: dict[int, array[int]] = {}
        """For each readable tree, by its serial number in the index: the number of its groups,
        the groups, and the serial numbers of its subtrees."""

    def add(self, snapshot: Snapshot) -> None:
        """Walk a snapshot's new trees. Report damage, but go on, so that the rest is protected."""
        faults: list[DamageError] = []
        trees = [bytes.fromhex(snapshot.tree)]
        while trees:
            self._job.check()
            try:
                if self._seen.mark(BlobType.TREE, tree := trees.pop()):
                    trees += self._read(tree, faults)
            except DamageError as error:
                faults = faults or [error]
        if faults:
            self._job.problem(f"snapshot {snapshot.short_id} is damaged: {faults[0]}")

    def numbers(self) -> list[int]:
        """Return the numbers of the packs in the index, in the order of their IDs."""
        packs = self._reader.index.packs
        return sorted({n for group in self._groups for n in group}, key=lambda n: packs[n].id)

    def retained_until(self, snapshots: Iterable[Snapshot], packs: Mapping[int, int]) -> list[int]:
        """Return until when each snapshot's blobs are all retained, given each pack's date.

        A blob lasts as long as its best copy. The result is 0 if a tree or blob is lost.
        """
        of_group = [max((packs[n] for n in group), default=0) for group in self._groups]
        roots = [self._serial(bytes.fromhex(snapshot.tree)) for snapshot in snapshots]
        dates: dict[int, int] = {}
        stack = roots.copy()
        while stack:
            self._job.check()
            if (tree := stack.pop()) in dates:
                continue
            if tree not in self._trees:
                dates[tree] = 0
                continue
            count, *rest = self._trees[tree]
            groups, subtrees = rest[:count], rest[count:]
            if pending := [subtree for subtree in subtrees if subtree not in dates]:
                stack += [tree, *pending]
            else:
                dates[tree] = min([*(of_group[g] for g in groups), *(dates[s] for s in subtrees)])
        return [dates[root] for root in roots]

    def _read(self, tree: bytes, faults: list[DamageError]) -> list[bytes]:
        """Record a tree and return its subtrees. A lost blob goes to `faults` if that is empty."""
        references = list(self._reader.references(tree))
        groups = set()
        for blob in [(BlobType.TREE, tree), *references]:
            try:
                group = tuple(c.pack for c in self._inventory.sound(self._reader.locate(*blob)))
            except DamageError as error:
                group = ()
                if not faults:
                    faults.append(error)
            groups.add(self._groups.setdefault(group, len(self._groups)))
        subtrees = [id for type, id in references if type is BlobType.TREE]
        record = [len(groups), *groups, *map(self._serial, subtrees)]
        self._trees[self._serial(tree)] = array("i", record)
        return subtrees

    def _serial(self, tree: bytes) -> int:
        """Return a tree's serial number in the index, or -1 if it has none."""
        serial = self._reader.index.serial(BlobType.TREE, tree)
        return -1 if serial is None else serial


class _Extender:
    """Extends the retention of files in parallel, and counts the files that needed it."""

    def __init__(self, repo: Session, policy: RetentionPolicy, *, dry_run: bool) -> None:
        self.count = 0
        self._repo = repo
        self._dry_run = dry_run
        self._in_old_mode: list[str] = []
        self._wanted = policy.from_now()
        self._enough_ns = self._wanted.until_ns - policy.seconds * _NEGLIGIBLE * 1e9

    def extend(self, keys: list[str]) -> dict[str, int]:
        """Extend each file's retention. Return when each one ends, or 0 if it is not retained."""
        repo, until = self._repo, {}
        meter = Meter(repo.job, "protect", len(keys))
        outcomes = map_ahead(self._extend, keys, SMALL_REQUESTS * repo.connections)
        for key, (until_ns, was_due) in zip(keys, outcomes, strict=True):
            until[key] = until_ns if until_ns > repo.job.clock.now_ns() else 0
            self.count += was_due
            meter.advance()
        repo.job.status = None
        if self._in_old_mode:
            files = plural(len(self._in_old_mode), "file")
            repo.job.warn(f"the bucket refuses another mode for {files}, so the old mode was kept")
        return until

    def _extend(self, key: str) -> tuple[int, bool]:
        """Extend one file's retention, and never shorten or weaken it.

        Return when the retention ends, and whether it needed extending.
        """
        job, ask, current = self._repo.job, self._repo.storage.ask, None
        job.check()
        try:
            current = ask(lambda lifecycle: lifecycle.retention_of(key))
            is_strict = (
                current and current.mode == "compliance" and current.until_ns > job.clock.now_ns()
            )
            mode: RetentionMode = "compliance" if is_strict else self._wanted.mode
            if current and current.mode == mode and current.until_ns >= self._enough_ns:
                return current.until_ns, False
            if self._dry_run:
                return current.until_ns if current else 0, True
            new = Retention(mode, max(self._wanted.until_ns, current.until_ns if current else 0))
            self._retain(key, new, current)
        except (DamageError, StorageError) as error:
            if is_outage(error):
                raise
            job.problem(f"{error}; {error.hint}" if isinstance(error, StorageError) else str(error))
            return current.until_ns if current else 0, False
        job.limit.note_progress()
        return new.until_ns, True

    def _retain(self, key: str, new: Retention, old: Retention | None) -> None:
        """Set the new retention, or only its date if the bucket refuses to change the mode.

        A stricter mode may need a permission that a later date does not.
        """
        ask = self._repo.storage.ask
        try:
            ask(lambda lifecycle: lifecycle.retain(key, new))
        except StorageError as error:
            if is_outage(error) or not old or old.mode == new.mode:
                raise
            ask(lambda lifecycle: lifecycle.retain(key, new._replace(mode=old.mode)))
            self._in_old_mode.append(key)
