"""The contract for whatever is backed up."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import msgspec

from cloudrestic.format.node import Node

ReadInto = Callable[[memoryview], int]


class Entry(msgspec.Struct, frozen=True, gc=False):
    node: Node
    """All but `content` and `subtree`. A file's `size` is what reading it is expected to give."""
    location: bytes
    """Where it is in the source, for messages."""
    handle: object = None
    """Whatever the source needs to find it again."""


class Source(Protocol):
    """An `OSError` from a method leaves that entry out of the snapshot, and `FileNotFoundError`
    does so quietly. A `SourceError` ends the backup with no snapshot.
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

    def open(self, file: Entry) -> AbstractContextManager[ReadInto]: ...

    def confirm(self) -> None:
        """Called at the end, to report it if entries vanished because the source itself did."""

    def measure(self) -> Iterator[int]:
        """The size of every file, for progress. It runs beside the backup and reports nothing."""
