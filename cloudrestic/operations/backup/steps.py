"""The steps that every backup is made of: lock, find the parent, store, and save the snapshot."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.bucket.exclusions import rules_of
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Source
from cloudrestic.format.coverage import Coverage, coverage_in, with_coverage
from cloudrestic.format.ids import blob_id
from cloudrestic.format.snapshot import Mark, Snapshot, Summary, encode_snapshot, marked
from cloudrestic.format.times import local_offset, nanoseconds
from cloudrestic.format.tree import encode_tree
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.operations.backup.options import (
    BackupIncompleteError,
    BackupOptions,
    BackupOutOfTimeError,
    BackupResult,
)
from cloudrestic.operations.backup.parent import announce_parent, find_parent
from cloudrestic.operations.backup.resumption import BackupState, Resumption
from cloudrestic.operations.backup.scan import scanning
from cloudrestic.operations.backup.storing import TreeStorer
from cloudrestic.operations.commit import SnapshotInDoubtError, commit, settle_doubt
from cloudrestic.operations.series import Series
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.index_files import borrowed_index
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import split_tags
from cloudrestic.runtime import identity
from cloudrestic.runtime.text import lossy_text, plural, valid_text
from cloudrestic.version import VERSION

_EMPTY_TREE = blob_id(encode_tree([]))


def snapshot_time(options: BackupOptions, now_ns: int) -> int:
    moment = options.time or options.source_at
    return nanoseconds(moment) if moment else now_ns


class BackupSteps:
    """The state of one backup, and its steps. Each kind of backup calls them in its own order."""

    def __init__(
        self,
        repo: Session,
        options: BackupOptions,
        paths: Sequence[bytes],
        start_ns: int,
        omissions: Omissions | None = None,
        is_stream: bool = False,
    ) -> None:
        self.repo = repo
        self.job = repo.job
        self.options = options
        self.omissions = omissions or Omissions(repo.job)
        self.time_ns = snapshot_time(options, start_ns)
        self.host = valid_text(options.host or identity.hostname())
        self.task: list[object] = [self.host, paths]
        """The values that distinguish this backup's checkpoints from those of other backups."""
        self.counts = BackupCounts()
        self.parent: Snapshot | None = None
        self.holders: Sequence[Snapshot] = ()
        """The snapshots, besides the parent, from which archived objects are kept."""
        self.needed_packs: set[str] = set()
        """The packs that the tree needs which was stored last."""
        self.held = ExitStack()
        """The locks and other resources that are held until the snapshot is saved."""
        self.doubt: SnapshotInDoubtError | None = None
        """Set if the lock was lost during the save, though the snapshot then proved intact."""
        self._paths = paths
        self._start_ns = start_ns
        self._can_resume = not (is_stream or options.dry_run)
        self._series: list[Series[BackupState]] = []
        self._snapshot: Snapshot | None = None
        self._summary: Summary | None = None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the lock for a block that ends with `save`."""
        self.job.status = lambda: self.counts.progress(self.job.problem_count)
        if self.options.max_duration and not self._can_resume:
            raise InputError(
                "a backup of a stream, or a dry run, cannot be resumed", "leave out `max_duration`"
            )
        try:
            with self.held:
                if not self.options.dry_run:
                    self.held.enter_context(self.repo.lock())
                yield
        except SnapshotInDoubtError as doubt:
            self._snapshot, self.doubt = settle_doubt(self.repo, doubt), doubt

    def find_parent(self) -> None:
        self.parent = find_parent(self.repo, self._paths, self.host, self.time_ns, self.options)
        announce_parent(self.job, self.parent)

    def count_files(self, source: Source) -> None:
        """Start counting the source's files in the background, if anyone watches the progress."""
        if self.options.scan and self.job.watched:
            parent = self.parent
            earlier = parent.summary if parent and not self.options.report_items else None
            self.held.enter_context(scanning(source, self.counts, self.job, earlier))

    def load_index(self) -> BlobIndex:
        return self.held.enter_context(borrowed_index(self.repo))

    def resume(
        self, task: Sequence[object], base: Snapshot | None, last_whole: Snapshot | None
    ) -> Resumption:
        """Load a task's checkpoint. `last_whole` is the latest snapshot of the whole source."""
        superseded_ns = last_whole.summary.backup_end_ns if last_whole and last_whole.summary else 0
        series = Series(
            self.repo,
            BackupState,
            ("backup", *task, self.options.selection),
            is_required=bool(self.options.max_duration),
            is_possible=self._can_resume,
        )
        self._series.append(series)
        return Resumption(series, base, superseded_ns, self.omissions, self.counts, self.job)

    def store_whole(self, index: BlobIndex, source: Source, resumption: Resumption) -> bytes:
        """Store all of a source, compared with the parent, and return the ID of its tree."""
        tree = self.store(index, source, tree_of(self.parent), resumption)
        if tree == _EMPTY_TREE and not self.omissions.archived_count:
            raise SourceError(
                "the snapshot would be empty",
                "check the paths, their permissions and the exclusions",
            )
        if resumption.adopted:  # A snapshot must not claim to be newer than what it holds.
            self.time_ns = snapshot_time(self.options, resumption.adopted.seen_ns)
        return tree

    def store(
        self, index: BlobIndex, source: Source, parent: bytes | None, resumption: Resumption
    ) -> bytes:
        """Store a source, compared with the tree `parent`. Raise if the time limit is reached."""
        holders = [tree for tree in (parent, *map(tree_of, self.holders)) if tree]
        storer = TreeStorer(
            self.repo, index, source, resumption, self.options, self.counts, holders
        )
        if (tree := storer.store(parent)) is None:
            raise BackupOutOfTimeError(self._summarise())
        self.needed_packs = storer.needed_packs
        return tree

    def describe(self, tree: bytes) -> Snapshot:
        """Return the snapshot to be saved for this tree. It has no ID yet."""
        return Snapshot(
            id="",
            time_ns=self.time_ns,
            utc_offset=local_offset(self.time_ns),
            tree=tree.hex(),
            paths=tuple(lossy_text(path) for path in self._paths),
            parent=self.parent.id if self.parent else None,
            hostname=self.host,
            username=identity.username(),
            uid=os.getuid(),
            gid=os.getgid(),
            excludes=tuple(map(valid_text, self.options.exclude)),
            tags=tuple(split_tags(self.options.tags)),
            program_version=f"cloudrestic {VERSION}",
            summary=self._summarise(),
        )

    def save(
        self, index: BlobIndex, snapshot: Snapshot, coverage: Coverage, marks: Sequence[Mark] = ()
    ) -> None:
        """Save the snapshot with the record of what it lacks, unless the options skip that."""
        self._summary, options = snapshot.summary, self.options
        is_skipped = options.skip_if_unchanged and self._is_parent(snapshot, coverage, marks)
        if options.dry_run or is_skipped:
            return
        document = marked(with_coverage(encode_snapshot(snapshot), coverage), marks)
        self._snapshot = commit(self.repo, index, document)

    def finish(self) -> BackupResult:
        """Remove the checkpoints, and return the result. Raise it if there were problems."""
        for series in self._series:
            series.end()
        assert self._summary is not None
        result = BackupResult(
            snapshot=self._snapshot,
            parent=self.parent,
            summary=self._summary,
            archived_skipped=self.omissions.archived_count,
            problems=tuple(self.job.problems),
            problem_count=self.job.problem_count,
        )
        if not result.ok:
            name = f"snapshot {result.snapshot.short_id}" if result.snapshot else "the backup"
            unread = sum(gap.count for gap in self.omissions.coverage().unread)
            raise BackupIncompleteError(
                f"{name} is incomplete: {plural(unread, 'item')} could not be read"
                if unread
                else f"{name} is complete, but there were errors",
                "fix or exclude what could not be read; if the errors say that stored data was"
                " lost, run `cloudrestic check`",
                result,
            )
        return result

    def _summarise(self) -> Summary:
        return self.counts.summary(self._start_ns, self.job.clock.now_ns())

    def _is_parent(self, snapshot: Snapshot, ours: Coverage, marks: Sequence[Mark]) -> bool:
        """Return whether the parent has the same tree, and lacks the same things."""
        if self.parent is None or self.parent.tree != snapshot.tree:
            return False
        is_later = Mark.PAST in marks and self.parent.time_ns > snapshot.time_ns
        if is_later or (Mark.PAST.is_on(self.parent) and Mark.PAST not in marks):
            return False
        theirs = coverage_in(self.parent.document)
        is_same = [gap.path for gap in theirs.unread] == [gap.path for gap in ours.unread]
        if ours.rules is None:  # On a disk, excluded files such as caches come and go.
            return is_same
        return is_same and (rules_of(self.parent), theirs.excluded) == (ours.rules, ours.excluded)


def tree_of(snapshot: Snapshot | None) -> bytes | None:
    return bytes.fromhex(snapshot.tree) if snapshot else None
