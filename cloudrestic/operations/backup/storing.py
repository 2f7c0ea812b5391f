"""Stores the files and trees of a backup's source, saving checkpoints on the way."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial

from cloudrestic.errors import SourceError, StorageError
from cloudrestic.files.bucket.key_space import EVERYTHING
from cloudrestic.files.bucket.source import ObjectSource
from cloudrestic.files.source import ListEntries, SlowSource, Source
from cloudrestic.format.ids import short
from cloudrestic.format.strings import shown
from cloudrestic.operations.backup.archiver import Archiver
from cloudrestic.operations.backup.assembly import Assembly
from cloudrestic.operations.backup.contents import ContentSaver
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.operations.backup.lost_data import LostDataReport
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.operations.backup.resumed_walk import (
    AdoptingListing,
    ResumePoint,
    TimedListing,
    TooSlowError,
)
from cloudrestic.operations.backup.resumption import BackupState, Resumption
from cloudrestic.operations.backup.reuse import Reuse
from cloudrestic.operations.series import RepeatedWorkError, SavedProgress
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import plural
from cloudrestic.runtime.time_limit import TimeIsUpError


class TreeStorer:
    """Runs the `Archiver` over a source, and handles time limits, checkpoints and restarts."""

    def __init__(
        self,
        repo: Session,
        index: BlobIndex,
        source: Source,
        resumption: Resumption,
        options: BackupOptions,
        counts: BackupCounts,
        holders: Sequence[bytes],
    ) -> None:
        self._repo = repo
        self._job = repo.job
        self._source = source
        self._resumption = resumption
        self._options = options
        self._counts = counts
        self._losses = LostDataReport(repo, index)
        self._writer = BlobWriter(repo, index, dry_run=options.dry_run, eager=source.is_stream)
        self._saver = ContentSaver(
            repo, self._writer, source, counts, options.read_concurrency or 2
        )
        reader, begun = BlobReader(repo, index), resumption.take_file
        self._folders = reader.folders
        self._reuse = Reuse(reader, self._writer, self._losses, options, repo.job, begun, holders)
        self._archiver = self._new_archiver()
        self._root = b""
        self._last: SavedProgress[BackupState] | None = None

    @property
    def needed_packs(self) -> set[str]:
        """The packs with all blobs of the tree that `store` has returned, except final entries."""
        return self._writer.stored_packs | self._writer.reused_packs

    def store(self, parent: bytes | None) -> bytes | None:
        """Store the source and return the root tree's ID, or None if time ran out.

        When it returns an ID, every blob that the tree needs is indexed, and its pack is known to
        exist. When it returns None, a checkpoint was saved.
        """
        series, writer = self._resumption.series, self._writer
        if not series.can_save:
            self._job.limit.forgo_stages()
        self._counts.unsent = lambda: writer.unsent
        try:
            work = partial(self._work, parent)
            if not series.run(work, lambda: self._last or self._salvage()):
                return None
        except RepeatedWorkError:
            if not self._reuse.restarted:
                raise
            raise SourceError(
                f"{shown(self._reuse.restarted)} changes before its runs can read it to the end",
                "allow a run more time, or exclude the file",
            ) from None
        self._resumption.note_packs(writer.stored_packs)
        self._source.confirm()
        if lost := writer.lost_packs:
            self._losses.report(
                f"the repository has lost {plural(len(lost), 'pack')}, such as {short(lost[0])}:"
                " what this backup needs of them was stored again, but older snapshots may be"
                " damaged"
            )
        return self._root

    def _work(self, parent: bytes | None) -> bool:
        resumption, writer = self._resumption, self._writer
        interval = self._options.checkpoint_interval if resumption.series.can_save else 0
        with writer, self._saver:
            while True:
                try:
                    entries, others = self._entries(), resumption.other_trees
                    with _repeating(self._save_checkpoint, interval, self._job):
                        self._root = self._archiver.archive(entries, parent, others)
                except TimeIsUpError:
                    self._archiver.settle()
                    self._last = self._checkpoint()
                    return False
                except TooSlowError:
                    self._saver.send_small()
                    self._archiver.settle()
                    resumption.state.is_hurried = True
                    # The next run then adopts at once.
                    self._job.limit.note_progress(lasting=False)
                else:
                    writer.flush()
                    if writer.confirm_reuse():
                        return True
                self._counts.start_over()
                self._archiver = self._new_archiver()

    def _new_archiver(self) -> Archiver:
        omissions, counts, job = self._resumption.omissions, self._counts, self._job
        items = self._options.report_items
        keys = self._source.keys if isinstance(self._source, ObjectSource) else None
        assembly = Assembly(
            self._writer,
            omissions,
            counts,
            job,
            report_items=items,
            folders=self._folders if keys else None,
            is_partial=keys != EVERYTHING,
        )
        return Archiver(assembly, self._saver, self._reuse, omissions, counts, job)

    def _entries(self) -> ListEntries:
        """Return the source's listing, wrapped to adopt earlier work and to obey the time limit."""
        resumption, limit, assembly = self._resumption, self._job.limit, self._archiver.assembly
        entries: ListEntries = self._source.entries
        if stretch := resumption.adopt(self._reuse.is_whole):
            trail = ResumePoint(stretch.tree, stretch.end, stretch.memos)
            entries = AdoptingListing(self._source, trail, self._folders).entries
        if limit.is_set:
            frontier = resumption.frontier
            to_pass = frontier if resumption.may_adopt and not stretch else []
            entries = TimedListing(
                entries, limit, lambda: assembly.position() > frontier, to_pass
            ).entries
        return entries

    def _save_checkpoint(self) -> None:
        """Save a periodic checkpoint. This runs in another thread while the backup goes on."""
        if saved_progress := self._checkpoint():
            try:
                self._resumption.series.save(saved_progress)
            except StorageError as error:
                self._job.warn(f"cannot save a checkpoint: {error}")

    def _checkpoint(self) -> SavedProgress[BackupState] | None:
        """Store the unfinished trees and all data read so far, and return the checkpoint.

        Return None once the root tree is finished.
        """
        assembly = self._archiver.assembly
        with self._archiver.paused() as contents:
            if (tree := assembly.store_unfinished()) is None:
                return None
            stretch = self._resumption.stretch(tree, assembly.position())
            directories, data = assembly.open_directories(), copy(self._counts.data)
        if isinstance(self._source, SlowSource):
            starts = [name for name, _ in stretch.end] + [b""]
            stretch.memos = list(map(self._source.memo, directories, starts))
        files = self._saver.beginnings(contents)
        for content in contents:
            data.include(content.added)
        self._writer.flush()
        self._source.confirm()
        self._resumption.note_packs(self._writer.stored_packs)
        return self._resumption.saved_progress(stretch, files, data)

    def _salvage(self) -> SavedProgress[BackupState] | None:
        """Return what can still be saved after the run was cut off and can store no more trees."""
        if not self._repo.saved_indexes:
            return None
        with self._archiver.paused() as contents:
            files = self._saver.beginnings(contents)
        self._resumption.note_packs(self._writer.stored_packs)
        return self._resumption.saved_progress(None, files, copy(self._counts.data))


@contextmanager
def _repeating(save_checkpoint: Callable[[], None], seconds: float, job: Job) -> Iterator[None]:
    """Save a checkpoint every `seconds` during the block.

    Leaving the block waits for a save in progress, because its index must precede the snapshot.
    """
    done, ended = threading.Event(), threading.Event()

    def repeat() -> None:
        try:
            due = job.clock.steady_ns() + seconds * 1e9
            while not job.clock.wait(seconds, done):
                if job.clock.steady_ns() >= due:
                    save_checkpoint()
                    due = job.clock.steady_ns() + seconds * 1e9
        except BaseException as error:
            job.fail(error)
        finally:
            ended.set()

    if not seconds:
        yield
        return
    threading.Thread(target=repeat, name="cloudrestic-checkpoint", daemon=True).start()
    try:
        yield
    except (TimeIsUpError, TooSlowError):
        done.set()
        job.wait_for(ended)
        raise
    finally:
        done.set()
    job.wait_for(ended)
    job.check()
