"""Backs up a directory or a file into a vault: first the blocks, then the manifest."""

import os
from collections.abc import Iterator

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.disk.exclusions import Exclusions
from cloudrestic.files.disk.relocated import Relocated
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.files.patterns import PathFilter
from cloudrestic.files.source import Entry
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.operations.backup.counts import Added, BackupCounts
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupResult
from cloudrestic.operations.backup.parent import announce_parent
from cloudrestic.operations.vault.changes import ChangeDetector
from cloudrestic.operations.vault.contents import Contents, describe
from cloudrestic.operations.vault.dropped_metadata import DroppedMetadata
from cloudrestic.operations.vault.options import VaultBackupOptions
from cloudrestic.operations.vault.plan import (
    Bundle,
    EnterDirectory,
    LeaveDirectory,
    Planner,
    Single,
    Step,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime import identity
from cloudrestic.runtime.text import lossy_text, valid_text
from cloudrestic.runtime.workers import map_ahead
from cloudrestic.vault import limits, listings, manifests
from cloudrestic.vault.manifests import Manifest, Record
from cloudrestic.vault.object_writer import ObjectWriter
from cloudrestic.vault.session import VaultSession

_READERS = 3


def backup(vault: VaultSession, path: bytes, options: VaultBackupOptions) -> BackupResult:
    """Back up `path`. Raise `BackupIncompleteError` if some files could not be stored."""
    job, start_ns, path = vault.job, vault.job.clock.now_ns(), os.path.realpath(path)
    origin = manifests.ManifestSource(
        valid_text(options.host or identity.hostname()),
        valid_text(identity.username()),
        lossy_text(path),
    )
    vault.expect_own_repository()
    disk = _disk(vault, path, options)
    (top,) = Relocated(disk, b"/" + (os.path.basename(path) or b"root")).entries(None)
    source = Relocated(disk, b"/")
    parent = None if options.force else _parent(vault, origin, start_ns)
    counts, dropped, changes = BackupCounts(), DroppedMetadata(job), ChangeDetector(vault, parent)
    job.status = lambda: counts.progress(job.problem_count)
    dropped.note(top)
    with ObjectWriter(vault) as writer:
        builder = _Builder(Contents(vault, source, writer, counts, changes), writer, counts)
        if top.node.type == "dir":
            changes.enter(Entry(top.node, path, None))
            earlier = parent.manifest.root if parent and not parent.manifest.is_of_file else None
            root = builder.tree(
                Planner(source, vault.objects, dropped, changes, job).steps(earlier)
            )
        else:
            root = builder.file(top)
    source.confirm()
    dropped.sum_up()
    counts.data = Added(writer.blocks_added, writer.bytes_added, writer.bytes_added)
    builder.stats.repo = {"writtenBytes": writer.bytes_added, "writtenBlocks": writer.blocks_added}
    end_ns = job.clock.now_ns()
    manifest = Manifest(
        source=origin,
        description=valid_text(options.description)[:10_000],
        start_time=format_time(start_ns),
        end_time=format_time(end_ns),
        root=root,
        stats=builder.stats,
    )
    snapshot = vault.save(manifest, bytes(changes.marks)).snapshot
    result = BackupResult(
        snapshot=snapshot,
        parent=parent.snapshot if parent else None,
        summary=counts.summary(start_ns, end_ns),
        problems=tuple(job.problems),
        problem_count=job.problem_count,
    )
    if not result.ok:
        message = f"snapshot {snapshot.short_id} was saved, but is incomplete"
        raise BackupIncompleteError(message, "fix or exclude what could not be read", result)
    return result


def _disk(vault: VaultSession, path: bytes, options: VaultBackupOptions) -> DiskSource:
    exclusions = Exclusions(
        patterns=PathFilter(options.exclude, options.iexclude),
        folders={os.fsencode(os.path.realpath(directory)) for directory in vault.directories},
        one_file_system=options.one_file_system,
    )
    disk = DiskSource(
        [path], exclusions, vault.job, with_atime=False, all_device_ids=False, report_items=False
    )
    disk.lists_sockets = True  # So that the backup can warn about them.
    return disk


def _parent(vault: VaultSession, origin: manifests.ManifestSource, now_ns: int) -> Record | None:
    records = reversed(vault.choose(SnapshotFilter(), must=False))
    parent = next(
        (r for r in records if r.manifest.source == origin and r.snapshot.time_ns <= now_ns), None
    )
    announce_parent(vault.job, parent.snapshot if parent else None)
    return parent


class _Directory:
    """The entries of a directory whose listing is being built."""

    def __init__(self) -> None:
        self._entries: list[listings.VaultEntry] = []
        self._size_of_ids = 0

    @property
    def has_room(self) -> bool:
        """Whether another subdirectory may be stored inline in this directory's listing."""
        return self._size_of_ids < limits.LISTING // 8

    def add(self, entry: listings.VaultEntry) -> None:
        self._entries.append(entry)
        self._size_of_ids += len(entry.object)

    def text(self, source: Entry | None) -> bytes:
        """Encode the listing. Raise if it would be too large to read back."""
        if len(text := listings.encode_directory(self._entries)) > limits.LISTING:
            name = shown(source.location) if source else "the directory"
            raise InputError(f"{name} has too many entries for a vault", "exclude it, or split it")
        return text


class _Builder:
    """Stores what the `Planner` yields, builds the directories, and keeps the statistics."""

    def __init__(self, contents: Contents, writer: ObjectWriter, counts: BackupCounts) -> None:
        self.stats = manifests.ManifestStats()
        self._contents = contents
        self._writer = writer
        self._counts = counts

    def file(self, entry: Entry) -> str:
        step = Single(entry, None)
        stored = (
            self._contents.single(step, may_inline=False) if entry.node.type == "file" else None
        )
        if stored is None:
            raise SourceError(
                f"cannot back up {shown(entry.location)}", "name a readable file or directory"
            )
        self._count(stored, None)
        return stored.object

    def tree(self, steps: Iterator[Step]) -> str:
        """Store the files in parallel, build their directories in order, and return the root ID."""
        unfinished: list[_Directory] = []
        for step, stored in map_ahead(self._store, steps, _READERS):
            if isinstance(step, EnterDirectory):
                unfinished.append(_Directory())
            elif isinstance(step, LeaveDirectory):
                text = unfinished.pop().text(step.entry)
                may_inline = bool(unfinished) and unfinished[-1].has_room
                id = self._writer.write([text], may_inline=may_inline)[0]
                self.stats.dir_count += 1
                self._counts.dirs[
                    _action(step.before, step.before and step.before.object == id)
                ] += 1
                if step.entry:
                    unfinished[-1].add(describe(step.entry, id))
            elif stored:
                unfinished[-1].add(stored)
                self._count(stored, step.before)
        return id

    def _store(self, step: Step) -> tuple[Step, listings.VaultEntry | None]:
        if isinstance(step, Bundle):
            return step, self._contents.bundle(step)
        return step, self._contents.single(step) if isinstance(step, Single) else None

    def _count(self, stored: listings.VaultEntry, before: listings.VaultEntry | None) -> None:
        stats, counts = self.stats, self._counts
        stats.total_size += stored.size
        counts.size += stored.size
        if stored.type == "b":
            stats.bundle_count += 1
            stats.total_bundle_size += stored.size
            earlier = {member.name: member for member in before.members} if before else {}
            counts.files.update(
                _action(earlier.get(m.name), earlier.get(m.name) == m) for m in stored.members
            )
        elif stored.type == "f":
            stats.file_count += 1
            counts.files[_action(before, before == stored)] += 1
        counts.files_read = counts.files.total()


def _action(before: object, is_same: object) -> str:
    return "new" if before is None else "unchanged" if is_same else "modified"
