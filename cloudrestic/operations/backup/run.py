"""The steps of a backup, in the order that keeps the repository safe."""

import os
from collections.abc import Sequence
from contextlib import ExitStack

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.bucket.exclusions import rules_of
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Source
from cloudrestic.format.coverage import Coverage, coverage_in, with_coverage
from cloudrestic.format.ids import blob_id
from cloudrestic.format.snapshot import Snapshot, Summary, encode_snapshot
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
from cloudrestic.runtime.text import as_text, plural, valid_text
from cloudrestic.version import VERSION

_EMPTY_TREE = blob_id(encode_tree([]))


def snapshot_time(options: BackupOptions, now_ns: int) -> int:
    return now_ns if options.time is None else nanoseconds(options.time)


def backup(repo: Session, source: Source, options: BackupOptions, start_ns: int) -> BackupResult:
    return Backup(repo, source, options, start_ns).run()


class Backup:
    def __init__(
        self,
        repo: Session,
        source: Source,
        options: BackupOptions,
        start_ns: int,
        omissions: Omissions | None = None,
    ) -> None:
        """`omissions` are the source's, if it reports any itself."""
        self.omissions = omissions or Omissions(repo.job)
        self.repo = repo
        self.job = repo.job
        self.source = source
        self.options = options
        self.start_ns = start_ns
        self.time_ns = snapshot_time(options, start_ns)
        self.host = valid_text(options.host or identity.hostname())
        self.task: list[object] = [self.host, source.paths]
        """What tells its checkpoints from those of other backups."""
        self.counts = BackupCounts()
        self.parent: Snapshot | None = None
        self.held = ExitStack()
        """What lasts until the snapshot is saved."""
        self._series: list[Series[BackupState]] = []

    def run(self) -> BackupResult:
        repo, job, options = self.repo, self.job, self.options
        job.status = lambda: self.counts.progress(job.problem_count)
        if options.max_duration and (self.source.is_stream or options.dry_run):
            raise InputError(
                "a stream or a dry run cannot stop and carry on", "leave out --max-duration"
            )
        summary = snapshot = None
        try:
            with self.held:
                if not options.dry_run:
                    self.held.enter_context(repo.lock())
                self.parent = parent = self.find_parent()
                if options.scan and job.watched and not self.source.is_stream:
                    earlier = parent.summary if parent and not options.report_items else None
                    self.held.enter_context(scanning(self.source, self.counts, job, earlier))
                index = self.held.enter_context(borrowed_index(repo))
                tree = self.build_tree(index).hex()
                summary = self.counts.summary(self.start_ns, job.clock.now_ns())
                if not (
                    options.dry_run or (options.skip_if_unchanged and self._is_as_parent(tree))
                ):
                    snapshot = commit(repo, index, self.document(tree, summary))
        except SnapshotInDoubtError as doubt:
            snapshot = self.settle_doubt(doubt)
        for series in self._series:
            series.end()
        assert summary is not None
        return self._result(snapshot, summary)

    def find_parent(self) -> Snapshot | None:
        if self.source.is_stream:
            return None
        parent = find_parent(self.repo, self.source.paths, self.host, self.time_ns, self.options)
        announce_parent(self.job, parent)
        return parent

    def build_tree(self, index: BlobIndex) -> bytes:
        return self.store_whole(index, self.resume(self.task, self.parent, self.parent))

    def settle_doubt(self, doubt: SnapshotInDoubtError) -> Snapshot:
        return settle_doubt(self.repo, doubt)

    def resume(
        self, task: Sequence[object], base: Snapshot | None, last_whole: Snapshot | None
    ) -> Resumption:
        """`last_whole` is the latest snapshot for which all of the source was walked."""
        superseded_ns = last_whole.summary.backup_end_ns if last_whole and last_whole.summary else 0
        options = self.options
        series = Series(
            self.repo,
            BackupState,
            ("backup", *task, options.selection),
            is_required=bool(options.max_duration),
            is_possible=not (self.source.is_stream or options.dry_run),
        )
        self._series.append(series)
        return Resumption(series, base, superseded_ns, self.omissions, self.counts, self.job)

    def store_whole(self, index: BlobIndex, resumption: Resumption) -> bytes:
        tree = self.store(index, self.source, tree_of(self.parent), resumption)
        if tree == _EMPTY_TREE:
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
        storer = TreeStorer(self.repo, index, source, resumption, self.options, self.counts)
        if (tree := storer.store(parent)) is None:
            raise self.out_of_time()
        return tree

    def out_of_time(self) -> BackupOutOfTimeError:
        return BackupOutOfTimeError(self.counts.summary(self.start_ns, self.job.clock.now_ns()))

    def document(self, tree: str, summary: Summary) -> bytes:
        return with_coverage(encode_snapshot(self._describe(tree, summary)), self.coverage())

    def coverage(self) -> Coverage:
        return self.omissions.coverage()

    def _is_as_parent(self, tree: str) -> bool:
        """Whether the parent has this tree, and says that it lacks the same things."""
        if self.parent is None or self.parent.tree != tree:
            return False
        theirs, ours = coverage_in(self.parent.document), self.coverage()
        is_same = [gap.path for gap in theirs.unread] == [gap.path for gap in ours.unread]
        if ours.rules is None:  # On a disk, what is excluded comes and goes like any cache.
            return is_same
        return is_same and (rules_of(self.parent), theirs.excluded) == (ours.rules, ours.excluded)

    def _describe(self, tree: str, summary: Summary) -> Snapshot:
        return Snapshot(
            id="",
            time_ns=self.time_ns,
            utc_offset=local_offset(self.time_ns),
            tree=tree,
            paths=tuple(valid_text(as_text(path)) for path in self.source.paths),
            parent=self.parent.id if self.parent else None,
            hostname=self.host,
            username=identity.username(),
            uid=os.getuid(),
            gid=os.getgid(),
            excludes=tuple(map(valid_text, self.options.exclude)),
            tags=tuple(split_tags(self.options.tags)),
            program_version=f"cloudrestic {VERSION}",
            summary=summary,
        )

    def _result(self, snapshot: Snapshot | None, summary: Summary) -> BackupResult:
        result = BackupResult(
            snapshot=snapshot,
            parent=self.parent,
            summary=summary,
            problems=tuple(self.job.problems),
            problem_count=self.job.problem_count,
        )
        if not result.ok:
            name = f"snapshot {snapshot.short_id}" if snapshot else "the backup"
            unread = sum(gap.count for gap in self.coverage().unread)
            raise BackupIncompleteError(
                f"{name} is incomplete: {plural(unread, 'item')} could not be read"
                if unread
                else f"{name} is whole, but there were errors",
                "see the errors: fix or exclude what could not be read; if data was lost, run"
                " `check`",
                result,
            )
        return result


def tree_of(snapshot: Snapshot | None) -> bytes | None:
    return bytes.fromhex(snapshot.tree) if snapshot else None
