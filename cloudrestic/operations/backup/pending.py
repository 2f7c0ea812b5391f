"""Holds the state of the files that a backup has begun to read and store."""

import threading
import time

from cloudrestic.files.source import Entry, LocalRun
from cloudrestic.format.node import Node
from cloudrestic.operations.backup.counts import Added


class Errand:
    """The reading and sealing of some files, which are finished together."""

    def __init__(self) -> None:
        self.tasks = 1
        """The number of unfinished tasks: the reader, and the sealing tasks that it submitted."""
        self.done = threading.Event()
        self.seconds = 0.0
        self.started = 0.0

    def task_done(self) -> None:
        self.tasks -= 1
        if not self.tasks:
            self.seconds = time.monotonic() - self.started
            self.done.set()


class Content:
    """The blobs of one file. The fields are final once `ContentSaver.wait` has returned."""

    __slots__ = ("added", "entry", "errand", "error", "ids", "is_cut", "size", "version")

    def __init__(self, entry: Entry, errand: Errand) -> None:
        self.entry = entry
        self.errand = errand
        self.ids = bytearray()
        self.version = version_of(entry.node)
        """The file version that `ids` belongs to. `entry` changes first if a file is replaced."""
        self.size = 0
        self.added = Added()
        self.error: OSError | None = None
        self.is_cut = False
        """Whether the time ran out before the whole file was read."""


class RunContent:
    """A run of files of which some are being read. Their IDs go into the run's own records."""

    __slots__ = ("added", "errand", "odd", "run", "states")

    is_cut = False

    def __init__(self, run: LocalRun, errand: Errand) -> None:
        self.run = run
        self.errand = errand
        self.states = run.files.states()
        """How the files compared with the parent snapshot."""
        self.added = Added()
        self.odd: dict[int, Content] = {}
        """The files that could not be read as listed and were then taken singly, by number."""


def version_of(node: Node) -> tuple[int, int]:
    return node.inode, node.mtime_ns
