"""Walks a snapshot and recreates its entries in a local directory.

Directories are created as the walk reaches them. Files go into a `FileQueue`. Links, and the
metadata of directories, are deferred until the files before them are written.
"""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from cloudrestic.errors import DamageError
from cloudrestic.files.disk.target import DiskTarget
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.format.tree_runs import StoredRun
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.deletion_limit import limit_deletions
from cloudrestic.operations.restore.disk.file import TargetFile, TargetRun
from cloudrestic.operations.restore.disk.hard_links import HardLinks
from cloudrestic.operations.restore.disk.name_clashes import NameClashes
from cloudrestic.operations.restore.disk.output import Output
from cloudrestic.operations.restore.disk.queue import FileQueue
from cloudrestic.operations.restore.disk.surplus import SurplusFiles
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.rule import REFUSED, TargetRule, Treatment
from cloudrestic.operations.restore.target_record import RestoreState, TargetRecord, file_stamp
from cloudrestic.operations.series import SavedProgress
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.storage.layout import CONFIG_KEY
from cloudrestic.repository.trees.file_content import FileLayout
from cloudrestic.repository.trees.readers import Reader
from cloudrestic.repository.trees.walk import Fault, Files, Leave, Visit, walk_in_runs
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.workers import Workers

_SPECIAL_TYPES = ("symlink", "fifo", "dev", "chardev")


@dataclass(slots=True)
class _Directory:
    """A directory that the walk has entered and not yet left."""

    is_new: bool
    """Whether this restore created the directory, so that nothing in it can be in the way."""
    names: NameClashes
    is_skipped: bool = False


class Restorer:
    """Restores one tree to a `DiskTarget`."""

    def __init__(
        self,
        target: DiskTarget,
        reader: Reader,
        root: bytes,
        options: RestoreOptions,
        rule: TargetRule,
        record: TargetRecord,
        counts: RestoreCounts,
        workers: Workers,
        job: Job,
    ) -> None:
        self._target = target
        self._reader = reader
        self._root = root
        self._options = options
        self._rule = rule
        self._record = record
        self._counts = counts
        self._job = job
        self._workers = workers
        self._shared: int | None = None
        """In a survey for `max_delete`, how many items of the snapshot the target has too."""
        self._selection = Selection(options)
        self._output = Output(target, reader, counts, options, record, job)
        self._queue = FileQueue(
            target, reader, self._output, counts, workers, job, dry_run=options.dry_run
        )
        self._surplus = SurplusFiles(target, reader, options, rule, record, counts, job)
        self._open: list[_Directory] = []
        self._file_count = 0
        self._at_the_end: list[tuple[bytes, Callable[[], None]]] = []
        self._hard_links = HardLinks()

    def run(self, *, target_is_new: bool) -> None:
        """Restore the whole tree. Raises `TimeIsUpError` if the time limit is reached."""
        if not target_is_new:
            earlier = self._record.state.deleted
            limit_deletions(self._options, self._survey, earlier, self._counts, self._job)
        self._open.append(self._directory(b"", is_new=target_is_new))
        # With a local repository a read costs no request, so writing can start before a long plan
        # is complete.
        starts_early = target_is_new and self._reader.is_local and not self._options.dry_run
        if self._options.delete and not target_is_new:
            self._counts.attempt(b"/", partial(self._surplus.delete_from, b"", self._root))
        for step in self._walk():
            self._job.check()
            self._job.limit.check()
            if isinstance(step, Files):
                for visit in () if self._plan_run(*step) else step.visits():
                    self._visit(*visit)
            elif isinstance(step, Visit):
                self._visit(*step)
            elif isinstance(step, Leave):
                self._leave(*step)
            else:
                self._counts.failed(step.path, step.error)
            self._queue.advance(starts_early=starts_early)
        self._counts.expected_bytes = 0
        self._queue.flush()
        self._count_names(b"", self._open[0])
        for path, action in self._at_the_end:
            self._counts.attempt(path, action)

    def saved_progress(self) -> SavedProgress[RestoreState]:
        self._output.note_drafts()
        return self._record.saved_progress()

    def find_lacking(self) -> BlobSet:
        """Do a dry run, and return the blobs that a real run would fetch."""
        self.run(target_is_new=False)
        return self._queue.lacking

    def _survey(self, tally: RestoreCounts) -> int:
        """Do a dry run that compares no content, as `limit_deletions` needs it."""
        dry = replace(self._options, dry_run=True, verify=False, max_duration=None, max_delete=None)
        job, record = self._job, TargetRecord(None, self._job.limit)
        survey = Restorer(
            self._target,
            self._reader,
            self._root,
            dry,
            self._rule,
            record,
            tally,
            self._workers,
            job,
        )
        survey._shared = 0
        survey.run(target_is_new=False)
        return survey._shared

    def _walk(self) -> Iterator[Visit | Files | Leave | Fault]:
        """Walk the selected nodes. Plain files come in runs, unless an option concerns each."""
        options, reader = self._options, self._reader
        if (
            isinstance(reader, BlobReader)
            and self._selection.is_everything
            and not (options.dry_run or options.verify or options.sparse or options.report_items)
            and not (options.ownership_by_name or self._record.is_recording)
        ):
            return walk_in_runs(reader.folders.nodes_and_runs, self._root, lambda path, node: True)
        return self._selection.walk(reader, self._root)

    def _visit(self, path: bytes, node: Node) -> None:
        if node.type == "dir":
            self._enter(path, node)
        elif node.type != "socket":
            self._file_count += node.type == "file"
            if self._is_admitted(path, node):
                self._counts.attempt(path, partial(self._plan, path, node))

    def _plan_run(self, folder: bytes, run: StoredRun) -> bool:
        """Queue plain files together, or return False if any of them needs a closer look."""
        directory = self._open[-1]
        if directory.is_skipped or not directory.is_new or run.has_hard_links():
            return False
        sizes, ids = run.sizes(), run.blob_ids()
        try:
            places = list(self._reader.locate_all(b"".join(ids)))
        except DamageError:
            return False
        found = [uncompressed or length - OVERHEAD for _, _, length, uncompressed in places]
        if found != list(filter(None, sizes)) or not directory.names.admit_all(run.all_names):
            return False
        self._file_count += len(sizes)
        self._counts.plan(sum(sizes), len(sizes))
        self._queue.add_run(TargetRun(folder, run, sizes, ids, places))
        return True

    def _existing(self, path: bytes) -> os.stat_result | None:
        found = None if self._open[-1].is_new else self._target.stat(path)
        if found and self._shared is not None:
            self._shared += 1
        return found

    def _treatment(
        self, path: bytes, node: Node, found: os.stat_result | None, size: int | None = None
    ) -> Treatment:
        """Ask the rule what to do with an existing item. `size` is given for regular files."""
        if found is None:
            return Treatment.COMPARE
        return self._rule.treatment(
            path,
            is_older=found.st_mtime_ns < node.mtime_ns,
            fits=size in (None, found.st_size),
            looks_same=found.st_mtime_ns == node.mtime_ns,
        )

    def _directory(self, path: bytes, *, is_new: bool, is_skipped: bool = False) -> _Directory:
        names = NameClashes(self._target, path, may_write=not self._options.dry_run)
        return _Directory(is_new, names, is_skipped)

    def _is_admitted(self, path: bytes, node: Node) -> bool:
        """Tell whether to restore an entry. Report it if its name clashes with an earlier one."""
        directory = self._open[-1]
        if not directory.is_skipped and (other := directory.names.admit(node.name)):
            self._counts.plan(node.size)
            self._counts.failed(path, f"the target treats it as the same name as {shown(other)}")
            return False
        return not directory.is_skipped

    def _count_names(self, path: bytes, directory: _Directory) -> None:
        """Count a directory's entries, to detect names that the target merged unexpectedly."""
        expected = directory.names.count
        if expected > 1 and not (self._options.dry_run or self._job.problem_count):
            with suppress(OSError):
                if (count := self._target.count_names(path)) < expected:
                    cause = f"the target shows only {count} of its {expected} names"
                    self._counts.failed(path or b"/", cause)

    def _enter(self, path: bytes, node: Node) -> None:
        directory = self._directory(path, is_new=True, is_skipped=True)

        def prepare() -> None:
            found = self._existing(path)
            if found is not None and self._target.is_protected(found):
                self._job.warn(f"not restoring {shown(path)}: the repository itself is there")
                return
            self._counts.plan()
            if found is not None and stat.S_ISDIR(found.st_mode):
                directory.is_new = False
                if not self._options.dry_run:
                    self._target.grant_access(path, found)
            elif self._treatment(path, node, found) is Treatment.KEEP:
                self._counts.failed(path, "a file is in the way, and may not be overwritten")
                return
            elif not self._options.dry_run:
                self._target.make_directory(path)
            directory.is_skipped = False
            if self._options.delete and not directory.is_new and node.subtree:
                self._surplus.delete_from(path, node.subtree)

        if self._is_admitted(path, node):
            self._counts.attempt(path, prepare)
        self._open.append(directory)

    def _leave(self, path: bytes, node: Node) -> None:
        def close() -> None:
            self._count_names(path, directory)
            if not self._options.dry_run:
                self._target.set_metadata(path, node)
            self._counts.done("restored", path)

        if (directory := self._open.pop()).is_skipped:
            return
        if node.permissions & stat.S_IXUSR:
            self._queue.add_directory(path, node, directory.names.count, close)
        else:  # A later hard link may need to pass through this directory.
            self._at_the_end.append((path, close))

    def _plan(self, path: bytes, node: Node) -> None:
        found = self._existing(path)
        if (
            found
            and node.name == CONFIG_KEY.encode()
            and self._surplus.is_repository(path.rpartition(b"/")[0])
        ):
            self._job.warn(f"not restoring {shown(path)}: the repository or a mirror is there")
            return
        if node.type == "file":
            self._plan_file(path, node, found)
            return
        self._counts.plan()
        if node.type not in _SPECIAL_TYPES:
            self._counts.failed(path, f"its type {node.type!r} is not known")
        elif self._treatment(path, node, found) is Treatment.KEEP:
            self._counts.done("unchanged", path)
        elif self._surplus.clear_way(path, found):
            self._queue.defer(path, partial(self._make_special, path, node))

    def _plan_file(self, path: bytes, node: Node, found: os.stat_result | None) -> None:
        layout = self._layout_of(path, node)
        size = layout.size
        treatment = self._treatment(path, node, found, size)
        stamp = file_stamp(path, found) if found and self._record.has_any else b""
        # A file that an earlier run began to write in place looks newer, but must be finished.
        is_ours = bool(stamp) and self._record.is_unfinished((path, False), stamp)
        if treatment is Treatment.KEEP and not is_ours:
            self._counts.plan(size)
            self._counts.done("unchanged", path, size)
            return
        if treatment is Treatment.REFUSE and not is_ours:
            self._counts.plan(size)
            self._counts.failed(path, REFUSED)
            return
        if not self._surplus.clear_way(path, found) or self._shared is not None:
            self._counts.plan(size)
            return
        file = TargetFile(path, node, layout, self._file_count, found)
        if original := self._hard_links.first_name(path, node):
            self._counts.plan()
            self._queue.add_link(file, original)
            return
        self._counts.plan(size)
        if stamp and self._record.is_finished(file.number, size, stamp):
            if self._options.verify:
                self._counts.verified()
            self._counts.done("unchanged", path, size)
            return
        self._queue.add(
            file, may_exist=not self._open[-1].is_new, is_trusted=treatment is Treatment.TRUST
        )

    def _layout_of(self, path: bytes, node: Node) -> FileLayout:
        try:
            layout = FileLayout(self._reader, node)
        except DamageError:
            self._counts.plan(node.size)
            raise
        if node.size not in (0, size := layout.size):
            self._job.warn(f"{shown(path)} has {size} bytes, though the snapshot says {node.size}")
        return layout

    def _make_special(self, path: bytes, node: Node) -> None:
        if not self._options.dry_run:
            self._target.make_special(path, node)
        self._counts.done("restored", path)
