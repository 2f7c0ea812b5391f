"""Defines the interface that every source of a backup implements."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol, runtime_checkable

import msgspec

from cloudrestic.format.file_run import FileRun, PlainFile
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard
from cloudrestic.format.tree import decode_node
from cloudrestic_backends.bucket import Item

ReadInto = Callable[[memoryview], int]
"""Fills a buffer with the next bytes of a file, and returns their count: 0 at the end."""

NOT_FOUND = "it is listed, but cannot be found"


class ReplacedError(OSError):
    """The file was replaced after a part of it was read, so it must be read from its start."""


class ArchivedObjectError(OSError):
    """The object is archived, and the backup was told to leave such objects out."""


class LocalRun(msgspec.Struct):
    """Adjacent plain files of one owner on this machine, which a backup takes without nodes."""

    files: FileRun
    directory: bytes
    owner: str
    """The owner, as `encode_owner` gives it."""
    entry_of: Callable[[PlainFile], "Entry"]
    """Returns one of the files as an ordinary entry."""

    def part(self, start: int, end: int) -> "LocalRun":
        return LocalRun(self.files.part(start, end), self.directory, self.owner, self.entry_of)


class ObjectRun(msgspec.Struct):
    """Adjacent objects of a folder, of which a backup takes the unchanged ones without nodes."""

    names: Sequence[bytes]
    items: Sequence[Item]
    entry_of: Callable[[bytes, Item], "Entry"]
    blob_of: Callable[[bytes, Item, msgspec.Raw], bytes | None]
    """Returns the ID, in hex, of an object's only blob if it would get this entry again."""

    def entries(self) -> Iterator["Entry"]:
        return map(self.entry_of, self.names, self.items)


class Entry(msgspec.Struct):
    """A file, directory or other entry of a source.

    The source may update the entry when it lists or reads it. Entries can lead back to their job,
    so the garbage collector must track them.
    """

    node: Node
    """The node without `content` and `subtree`. A file's `size` is the expected size."""
    location: bytes
    """Where the entry is in the source, for messages."""
    handle: object = None
    """Whatever the source needs to find the entry again."""
    listing: object = None
    """A directory's listing, which a `SlowSource` keeps here."""
    inherit: Callable[["Entry", Node], bool] | None = None
    """If set, the node gets some extended attributes only when it is read, even as a directory.

    Given an earlier node with the same content, this copies what it can of them, and returns
    whether that is all.
    """
    is_stored: bool = False
    """Whether the content is known, so that reading the entry only completes its node."""
    is_implied: bool = False
    """Whether this is a directory that exists only because something lies below it."""
    is_final: bool = False
    """Whether the node comes complete from an earlier snapshot, and must not be read or listed."""
    may_be_archived: bool = False
    """Whether this is an object that may have been readable only at an earlier time."""
    is_archived: bool | None = False
    """Whether this is an archived object that is to be left out. With None, reading shows that."""
    encoded: Sequence[msgspec.Raw] = ()
    """If set, the entry stands for these finished nodes, and has the last one's node."""
    shard: Shard | None = None
    """If set, the entry stands for this shard's finished nodes, and has the first one's name."""
    is_partial: bool = False
    """Whether this is a directory of which other workers back up a part too."""
    run: LocalRun | None = None
    """If set, the entry stands for these files, and its node means nothing."""
    objects: ObjectRun | None = None
    """If set, the entry stands for these objects, and has the last one's name."""


def finished(piece: Node | Shard) -> Entry:
    """Return the entry for a node or a shard that is taken as it is from an earlier tree."""
    if isinstance(piece, Node):
        return Entry(piece, b"", is_final=True)
    return Entry(Node(name=piece.first, type=""), b"", is_final=True, shard=piece)


def encoded(entries: Sequence[msgspec.Raw]) -> list[Entry]:
    """Return the entry for some finished nodes, or nothing if there are none."""
    return [Entry(decode_node(entries[-1]), b"", is_final=True, encoded=entries)] if entries else []


ListEntries = Callable[[Entry | None], Iterator[Entry]]
"""`Source.entries`, or a wrapper around it."""


class Source(Protocol):
    """Something that can be backed up, such as local files, a bucket or a stream.

    An `OSError` from a method leaves that entry out of the snapshot, and counts as a problem. A
    `FileNotFoundError` leaves it out quietly, so it may be raised only after a second check has
    confirmed that the entry is gone. A `SourceError` ends the backup without a snapshot.
    """

    paths: Sequence[bytes]
    """The paths that the snapshot lists as backed up."""
    is_stream: bool
    """Whether the source can be read only once.

    Its metadata then says nothing about its content.
    """

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        """Return the children of a directory, or of the root, in strictly ascending order of name.

        If the directory cannot be listed, the call itself raises, not the iterator.
        """

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        """Return the content of several small files, or None for each that needs `open`."""

    def open(self, file: Entry, offset: int) -> AbstractContextManager[ReadInto]:
        """Open a file at an offset. A read raises `TimeIsUpError` to keep the job's time limit."""

    def confirm(self) -> None:
        """Report a problem if entries vanished because the source itself went away.

        This may be called many times.
        """

    def measure(self) -> Iterator[tuple[int, int]]:
        """Yield numbers of files and their bytes, which add up to the totals for the progress.

        This runs at the same time as the backup, and reports no errors.
        """


@runtime_checkable
class SlowSource(Protocol):
    """A source whose listings are slow enough to be worth saving in a checkpoint."""

    def memo(self, directory: Entry | None, start: bytes) -> bytes:
        """Encode the listing of an open directory, from the name `start` on. It may be empty."""

    def recall(self, directory: Entry | None, memo: bytes) -> Iterator[Entry]:
        """Return a directory's children as `entries` does, but from a saved listing."""

    def across(
        self, entries: Iterator[Entry], start: bytes, is_saved: Callable[[bytes], bool]
    ) -> Iterator[Entry]:
        """Pass on the entries of a directory that an earlier run has saved up to `start`.

        An entry whose name has changed since must end up on exactly one side of that name.
        """
