"""Walking a source beside its parent snapshot.

The walk runs ahead and sends files off to be read. What it meets is queued, and taken into trees
in the same order as soon as it is ready, so trees need no locks and no recursion.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import filterfalse
from typing import NamedTuple

from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.files.source import Entry, Source
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.operations.backup.assembly import Assembly
from cloudrestic.operations.backup.contents import Content, ContentSaver
from cloudrestic.operations.backup.losses import Losses
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.operations.backup.parent import Counterparts, is_unchanged
from cloudrestic.operations.backup.tally import Tally
from cloudrestic.repository.blob_reader import BlobReader
from cloudrestic.repository.blob_writer import BlobWriter
from cloudrestic.runtime.job import Job

_MAX_QUEUED = 8192
_ASSEMBLE_EVERY = 32


class _Level(NamedTuple):
    entries: Iterator[Entry]
    counterparts: Counterparts | None
    on_leave: Callable[[], None] | None


class Archiver:
    def __init__(
        self,
        source: Source,
        reader: BlobReader,
        writer: BlobWriter,
        saver: ContentSaver,
        options: BackupOptions,
        tally: Tally,
        losses: Losses,
        job: Job,
    ) -> None:
        self._source = source
        self._reader = reader
        self._writer = writer
        self._saver = saver
        self._options = options
        self._tally = tally
        self._losses = losses
        self._job = job
        self._assembly = Assembly(writer, tally, job, report_items=options.report_items)
        self._queue: deque[tuple[Callable[[], None], Content | None]] = deque()
        self._assemble_at = 0

    def archive(self, parent_tree: bytes | None) -> bytes:
        """Save all blobs and trees, and return the root's ID."""
        stack = [_Level(self._source.entries(None), self._counterparts(parent_tree, b"/"), None)]
        while stack:
            level = stack[-1]
            for entry in level.entries:
                if len(self._queue) >= self._assemble_at:
                    self._assemble(keep=_MAX_QUEUED)
                before = level.counterparts.find(entry.node.name) if level.counterparts else None
                if entry.node.type == "file":
                    self._file(entry, before)
                elif entry.node.type != "dir":
                    self._queue.append((partial(self._assembly.add_special, entry.node), None))
                elif below := self._directory(entry, before):
                    stack.append(below)
                    break
            else:
                stack.pop()
                if level.on_leave:
                    self._queue.append((level.on_leave, None))
        self._saver.send_small()
        self._assemble(keep=0)
        return self._assembly.finish()

    def _assemble(self, keep: int) -> None:
        """Take what is ready off the queue, and wait for more until only `keep` are left."""
        self._job.check()
        queue = self._queue
        while queue:
            step, content = queue[0]
            if content is not None and content.batch.tasks:
                if len(queue) <= keep:
                    break
                self._saver.wait(content)
            queue.popleft()
            step()
        self._assemble_at = len(queue) + _ASSEMBLE_EVERY

    def _file(self, entry: Entry, before: Node | None) -> None:
        if before is not None and is_unchanged(entry.node, before, self._options):
            lacking = next(filterfalse(self._can_reuse, before.blob_ids()), None)
            if lacking is None:
                self._tally.files_reused += 1
                self._tally.bytes_reused += before.size
                node = replace(entry.node, content=before.content)
                self._queue.append((partial(self._assembly.add_unchanged, node), None))
                return
            index = self._reader.index
            if not any(map(index.is_condemned, index.find(BlobType.DATA, lacking))):
                message = f"the repository has lost parts of {shown(entry.location)}"
                self._losses.report(f"{message}; storing it again", entry.location)
        content = self._saver.save(entry)
        self._queue.append((partial(self._assembly.add_read, content, before), content))

    def _can_reuse(self, id: bytes) -> bool:
        """A look-up by the reader waits for index files that are slow to show."""
        has = self._writer.has
        return has(BlobType.DATA, id) or (
            bool(self._reader.find(BlobType.DATA, id)) and has(BlobType.DATA, id)
        )

    def _directory(self, entry: Entry, before: Node | None) -> _Level | None:
        try:
            entries = self._source.entries(entry)
        except FileNotFoundError:
            return None
        except OSError as error:
            message = f"cannot list {shown(entry.location)}: {error.strerror}"
            self._job.problem(message, entry.location)
            return None
        self._queue.append((partial(self._assembly.enter, entry.node), None))
        tree = before.subtree if before is not None and before.type == "dir" else None
        leave = partial(self._assembly.leave, entry.node, before)
        return _Level(entries, self._counterparts(tree, entry.location), leave)

    def _counterparts(self, tree: bytes | None, location: bytes) -> Counterparts | None:
        if tree is None:
            return None

        def on_damage(error: DamageError) -> None:
            # Otherwise the new snapshot would deduplicate against the very tree that is damaged.
            self._writer.distrust(BlobType.TREE, tree)
            message = f"reading all of {shown(location)} again, as in the parent snapshot {error}"
            self._losses.report(message, location)

        return Counterparts(partial(self._reader.nodes, tree), on_damage)
