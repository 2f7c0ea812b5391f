"""The contract for whatever is backed up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, runtime_checkable

import msgspec

from cloudrestic.format.node import Node

ReadInto = Callable[[memoryview], int]

NOT_FOUND = "it is listed, but cannot be found"


class ReplacedError(OSError):
    """The file was replaced after a part of it was read, so it must be read from its start."""


class Entry(msgspec.Struct, gc=False):
    """The source may bring it up to date when it is listed or read."""

    node: Node
    """All but `content` and `subtree`. A file's `size` is what reading it is expected to give."""
    location: bytes
    """Where it is in the source, for messages."""
    handle: object = None
    """Whatever the source needs to find it again."""
    listing: object = None
    """Of a directory, for a source that is `SlowSource`."""
    lacks_metadata: bool = False
    """The node gets its extended attributes only when it is read, be it even a directory."""
    is_implied: bool = False
    """A directory that exists only by what it holds."""
    is_final: bool = False
    """The node is one of an earlier snapshot, complete and not to be looked into."""
    encoded: Sequence[msgspec.Raw] = ()
    """If set, the entry stands for these finished ones, with which its directory begins."""


ListEntries = Callable[[Entry | None], Iterator[Entry]]
"""`Source.entries`, or a wrapper around it."""


class Source(Protocol):
    """An `OSError` from a method leaves that entry out of the snapshot, as a problem.

    `FileNotFoundError` does so quietly, and may be raised only after a second look has confirmed
    that the entry is gone. A `SourceError` ends the backup with no snapshot.
    """

    paths: Sequence[bytes]
    """What the snapshot says that it holds."""
    is_stream: bool
    """A stream can be read only once, and its metadata says nothing about its content."""

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        """A directory's children, or the root's, in strictly ascending order of name.

        The call itself raises if the directory cannot be listed.
        """

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        """The content of several small files. None sends a file through `open` instead."""

    def open(self, file: Entry, offset: int) -> AbstractContextManager[ReadInto]:
        """Reading raises `TimeIsUpError` when it should stop for the job's time limit."""

    def confirm(self) -> None:
        """Report it if entries vanished because the source itself did. It may be called often."""

    def measure(self) -> Iterator[int]:
        """The size of every file, for progress. It runs beside the backup and reports nothing."""


@runtime_checkable
class SlowSource(Protocol):
    """A source whose listings are worth keeping in a checkpoint."""

    def memo(self, directory: Entry | None, start: bytes) -> bytes:
        """What a directory that is being walked has from this name on. It may be empty."""

    def recall(self, directory: Entry | None, memo: bytes) -> Iterator[Entry]:
        """In place of `entries`."""
