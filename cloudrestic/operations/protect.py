"""Extends the object-lock retention of every file that the snapshots need.

New snapshots reuse old packs, so the retention that a pack got at upload is not enough.
"""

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
    """How long the bucket's retention protects one snapshot from deletion."""

    snapshot: Snapshot
    """The snapshot that is protected."""
    until_ns: int
    """Until when the bucket retains every file that the snapshot needs.

    It is in nanoseconds since the Unix epoch, and 0 if any of those files is not retained now.
    """


@dataclass(frozen=True, kw_only=True)
class ProtectResult(ResultWithProblems):
    """What `protect` extended, and how long each snapshot is now protected."""

    snapshots: tuple[Protection, ...]
    """The protection of each snapshot, oldest first. A dry run reports the current dates."""
    files_needed: int
    """The number of repository files that must be retained."""
    files_extended: int
    """The number of files whose retention was extended, or would be in a dry run."""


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
        inventory = Inventory(repo, reader.index)
        packs = _needed_packs(repo, reader, inventory, snapshots)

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
        dates = _Dates(repo, reader, {number: until[key] for number, key in of_packs.items()})
        floor = min(until[key] for key in common)
        protections = tuple(
            Protection(snapshot, min(floor, until[key], dates.of(bytes.fromhex(snapshot.tree))))
            for snapshot, key in zip(snapshots, own, strict=True)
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


def _needed_packs(
    repo: Session, reader: BlobReader, inventory: Inventory, snapshots: list[Snapshot]
) -> list[int]:
    """Return the packs that the snapshots need. Report damage, but go on to protect the rest."""
    index, usage, packs = reader.index, NeededBlobs(reader, repo.job), set[int]()
    for snapshot in snapshots:
        faults, trees = [], [bytes.fromhex(snapshot.tree)]
        while trees:
            repo.job.check()
            try:
                is_new = usage.mark(BlobType.TREE, tree := trees.pop())
                blobs = [(BlobType.TREE, tree), *reader.references(tree)] if is_new else []
            except DamageError as error:
                faults.append(error)
                continue
            for type, id in blobs:
                trees += [id] * (type is BlobType.TREE)
                try:
                    packs.update(place.pack for place in inventory.sound(reader.locate(type, id)))
                except DamageError as error:
                    faults = faults or [error]
        if faults:
            repo.job.problem(f"snapshot {snapshot.short_id} is damaged: {faults[0]}")
    return sorted(packs, key=lambda number: index.packs[number].id)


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


class _Dates:
    """For each tree, the earliest end of a retention among all that it leads to."""

    def __init__(self, repo: Session, reader: BlobReader, packs: Mapping[int, int]) -> None:
        self._job = repo.job
        self._reader = reader
        self._packs = packs
        self._known: dict[bytes, int] = {}

    def of(self, root: bytes) -> int:
        known = self._known
        stack: list[tuple[bytes, tuple[int, list[bytes]] | None]] = [(root, None)]
        while stack:
            tree, read = stack.pop()
            if read:
                known[tree] = min([read[0], *(known[subtree] for subtree in read[1])])
            elif tree not in known:
                read = self._read(tree)
                stack += [(tree, read), *((subtree, None) for subtree in read[1])]
        return known[root]

    def _read(self, tree: bytes) -> tuple[int, list[bytes]]:
        """The date of its own blobs, and its subtrees."""
        self._job.check()
        try:
            blobs = [(BlobType.TREE, tree), *self._reader.references(tree)]
        except DamageError:
            return 0, []
        find, packs = self._reader.index.find, self._packs
        until = min(max((packs.get(p.pack, 0) for p in find(*blob)), default=0) for blob in blobs)
        return until, [id for type, id in blobs[1:] if type is BlobType.TREE]
