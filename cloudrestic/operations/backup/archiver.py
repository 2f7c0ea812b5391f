"""Walks a backup's source alongside its parent snapshot, and turns it into trees.

The walk runs ahead and hands files to the readers. Each entry is queued, and is added to its tree
in the same order once it is ready, so building the trees needs no recursion.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, ListEntries, LocalRun, ObjectRun
from cloudrestic.format.file_run import UNCHANGED
from cloudrestic.format.node import Node
from cloudrestic.operations.backup.assembly import Assembly
from cloudrestic.operations.backup.contents import ContentSaver
from cloudrestic.operations.backup.counts import BackupCounts
from cloudrestic.operations.backup.parent import EarlierEntries
from cloudrestic.operations.backup.pending import Content, RunContent
from cloudrestic.operations.backup.reuse import Reuse
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.time_limit import TimeIsUpError
from cloudrestic_backends.bucket import Item

_MAX_QUEUED = 8192
_FILES_PER_ENTRY = 4
"""This many files of a run take as much memory as one entry."""
_ASSEMBLE_EVERY = 32


class _Level(NamedTuple):
    """A directory that the walk is in: its remaining entries, and the old trees to compare with."""

    entries: Iterator[Entry]
    parent: EarlierEntries | None
    others: list[EarlierEntries]
    on_leave: Callable[[], None] | None


class Archiver:
    """Decides for each entry of the source whether to reuse or read it, and queues the result."""

    def __init__(
        self,
        assembly: Assembly,
        saver: ContentSaver,
        reuse: Reuse,
        omissions: Omissions,
        counts: BackupCounts,
        job: Job,
    ) -> None:
        self.assembly = assembly
        self._saver = saver
        self._reuse = reuse
        self._omissions = omissions
        self._counts = counts
        self._job = job
        self._assembling = threading.Lock()
        self._queue: deque[tuple[Callable[[], None], Content | RunContent | None]] = deque()
        self._files_in_runs = 0
        self._assemble_at = 0

    def archive(self, entries: ListEntries, parent: bytes | None, others: Sequence[bytes]) -> bytes:
        """Save all blobs and trees, and return the ID of the root tree.

        A file is not read if the tree `parent`, or one of the trees `others`, has it unchanged.
        """
        stack = [self._level(b"/", entries(None), parent, others, None)]
        while stack:
            level = stack[-1]
            for entry in level.entries:
                if self._load() >= self._assemble_at:
                    self._assemble(keep=_MAX_QUEUED)
                if below := self._visit(entry, level, entries):
                    stack.append(below)
                    break
            else:
                stack.pop()
                if level.on_leave:
                    self._queue.append((level.on_leave, None))
        self._saver.send_small()
        self._assemble(keep=0)
        with self._assembling:
            return self.assembly.finish()

    def settle(self) -> None:
        """Wait for pending reads and add the finished files to the tree.

        Call this after `archive` has stopped early.
        """
        self._saver.drain()
        self._take_ready()

    @contextmanager
    def paused(self) -> Iterator[list[Content | RunContent]]:
        """Freeze the assembly during the block, and yield the files that are not in it yet."""
        with self._assembling:
            yield [content for _, content in self._queue.copy() if content]

    def _visit(self, entry: Entry, level: _Level, entries: ListEntries) -> _Level | None:
        """Queue one entry. If it is a directory, return the level with which the walk continues."""
        node = entry.node
        if entry.run:
            self._visit_run(entry.run, level, entries)
            return None
        if entry.objects:
            self._visit_objects(entry.objects, level, entries)
            return None
        if entry.shard:
            self._queue.append((partial(self.assembly.add_shard, entry.shard), None))
            return None
        if entry.encoded:
            step = partial(self.assembly.add_encoded, entry.encoded)
            self._queue_files(step, None, len(entry.encoded))
            return None
        if entry.is_final or node.type not in ("file", "dir"):
            self._queue.append((partial(self.assembly.add_special, node), None))
            return None
        if (
            level.parent
            and node.type == "file"
            and not entry.inherit
            and (same := self._reuse.same_entry(node, level.parent))
        ):
            self._queue_reused(partial(self.assembly.add_same, node, same), node)
            return None
        before = level.parent.find(node.name) if level.parent else None
        others = [n for c in level.others if (n := c.find(node.name))] if level.others else []
        if node.type == "dir":
            return self._directory(entry, before, others, entries)
        self._file(entry, before, others)
        return None

    def _visit_run(self, run: LocalRun, level: _Level, entries: ListEntries) -> None:
        """Queue plain files. Those that C cannot compare are visited one by one."""
        if level.parent and (same := self._reuse.same_run(run, level.parent)):
            sizes = run.files.sizes()
            self._counts.files_reused += len(sizes)
            self._counts.bytes_reused += (size := sum(sizes))
            self._queue_files(
                partial(self.assembly.add_same_run, run.files, same, size), None, len(sizes)
            )
            return
        count: int | None = None if level.others else len(run.files)
        singles = 1
        while run.files:
            if level.parent and not level.others:
                count = self._reuse.compare_run(run.files, level.parent)
            if count == len(run.files):
                self._queue_run(run)
                return
            if count:
                self._queue_run(run.part(0, count))
            singles = 1 if count else 2 * singles  # The whole parent may be in another form.
            end = len(run.files) if count is None else min(count + singles, len(run.files))
            for number in range(count or 0, end):
                self._visit(run.entry_of(run.files[number]), level, entries)
            run = run.part(end, len(run.files))

    def _visit_objects(self, run: ObjectRun, level: _Level, entries: ListEntries) -> None:
        """Queue the unchanged objects of a run in stretches, and visit the others one by one."""
        start = 0
        while start < len(run.names):
            same = self._reuse.same_objects(run, start, level.parent) if level.parent else ()
            if same:
                end = start + len(same)
                size = sum([item.size for item in run.items[start:end]])
                self._counts.files_reused += len(same)
                self._counts.bytes_reused += size
                step = partial(self.assembly.add_same_objects, run.names[start:end], same, size)
                self._queue_files(step, None, len(same))
                start = end
            else:
                self._visit(run.entry_of(run.names[start], run.items[start]), level, entries)
                start += 1

    def _queue_run(self, run: LocalRun) -> None:
        states, sizes = run.files.states(), run.files.sizes()
        size, reused = sum(sizes), states.count(UNCHANGED)
        reused_size = size if reused == len(sizes) else 0
        if 0 < reused < len(sizes):
            reused_size = sum(
                s for state, s in zip(states, sizes, strict=True) if state == UNCHANGED
            )
        self._counts.files_reused += reused
        self._counts.bytes_reused += reused_size
        content = None
        if reused < len(sizes):
            content = self._saver.save_run(run, len(sizes) - reused, size - reused_size)
        self._queue_files(partial(self.assembly.add_run, run, content), content, len(sizes))

    def _queue_files(
        self, step: Callable[[], None], content: RunContent | None, count: int
    ) -> None:
        def add() -> None:
            self._files_in_runs -= count
            step()

        self._files_in_runs += count
        self._queue.append((add, content))

    def _load(self) -> int:
        return len(self._queue) + self._files_in_runs // _FILES_PER_ENTRY

    def _assemble(self, keep: int) -> None:
        """Add the finished entries to their trees, waiting until at most `keep` are queued."""
        self._job.check()
        while (awaited := self._take_ready()) and self._load() > keep:
            self._saver.wait(awaited)
            if awaited.is_cut:
                raise TimeIsUpError
        self._assemble_at = self._load() + _ASSEMBLE_EVERY

    def _take_ready(self) -> Content | RunContent | None:
        """Add the finished entries at the front of the queue. Return the file that blocks it."""
        queue = self._queue
        with self._assembling:
            while queue:
                step, content = queue[0]
                if content is not None and (content.errand.tasks or content.is_cut):
                    return content
                queue.popleft()
                step()
        return None

    def _file(self, entry: Entry, before: Node | None, others: list[Node]) -> None:
        reuse = self._reuse
        known = (
            reuse.of_parent(entry, before)
            or (reuse.of_others(entry, others) if others else None)
            or reuse.of_other_class(entry, before)
        )
        if known and (not entry.inherit or entry.inherit(entry, known)):
            node = replace(entry.node, content=known.content)
            if known is before and not isinstance(entry.handle, Item):
                self._queue_reused(partial(self.assembly.add_unchanged, node), node)
            else:
                self._queue_reused(partial(self.assembly.add_known, node, before), node)
        elif entry.is_archived and not known:
            self._queue.append((partial(self._omissions.archived, entry.location), None))
        else:
            saver = self._saver
            content = (
                saver.review(entry, known) if known else saver.save(entry, reuse.beginning(entry))
            )
            self._queue.append((partial(self.assembly.add_read, content, before), content))

    def _queue_reused(self, step: Callable[[], None], file: Node) -> None:
        self._counts.files_reused += 1
        self._counts.bytes_reused += file.size
        self._queue.append((step, None))

    def _directory(
        self, entry: Entry, before: Node | None, others: list[Node], entries: ListEntries
    ) -> _Level | None:
        try:
            children = entries(entry)
        except OSError as error:
            self._omissions.unlisted(entry, error)
            return None
        marker = None
        if entry.inherit:
            if not (known := self._reuse.of_marker(entry, [before, *others])):
                marker = self._saver.save(entry, None)
            elif not entry.inherit(entry, known):
                marker = self._saver.review(entry, known)
        self._queue.append((partial(self.assembly.enter, entry, marker), marker))
        tree = before.subtree if before is not None and before.type == "dir" else None
        trees = [node.subtree for node in others if node.subtree]
        leave = partial(self.assembly.leave, entry, before)
        return self._level(entry.location, children, tree, trees, leave)

    def _level(
        self,
        location: bytes,
        entries: Iterator[Entry],
        parent: bytes | None,
        others: Sequence[bytes],
        on_leave: Callable[[], None] | None,
    ) -> _Level:
        earlier = self._reuse.in_parent(parent, location)
        return _Level(entries, earlier, list(map(self._reuse.in_other, others)), on_leave)
