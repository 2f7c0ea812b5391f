"""Reads a bucket as the source of a backup. Each object's key is its path in the snapshot."""

import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple, cast

import msgspec
from msgspec.structs import replace

from cloudrestic.errors import SourceError
from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.files.bucket.details import Details
from cloudrestic.files.bucket.exclusions import KeyExclusions
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import EVERYTHING
from cloudrestic.files.bucket.listing import list_folder, open_subfolder, with_prefetcher
from cloudrestic.files.bucket.nodes import (
    blank,
    describing,
    has_stand_in,
    inheriting,
    is_described,
    named,
)
from cloudrestic.files.bucket.order import Child, Windows, in_order
from cloudrestic.files.bucket.reader import ObjectReader, source_errors
from cloudrestic.files.bucket.resumed_names import across_runs
from cloudrestic.files.bucket.unchanged import UnchangedObjects
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, ObjectRun, ReadInto
from cloudrestic.format.documents import decode
from cloudrestic.format.node import Node
from cloudrestic.runtime.events import ItemDone
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends.attributes import SERVICE, TAGS, Attributes
from cloudrestic_backends.bucket import Bucket, Item

_LONGEST_RUN = 128

FILE, FOLDER = blank(is_folder=False), blank(is_folder=True)


class ObjectSource:
    """The base of the sources that stand for a bucket, such as a whole one or some changed keys."""

    is_stream = False
    keys = EVERYTHING
    """The range of keys that is backed up."""
    _asks_for_tags = False
    """Whether it asks for the tags of unchanged objects even without `check_tags`."""

    def __init__(
        self,
        client: BucketClient[Bucket],
        exclusions: KeyExclusions,
        omissions: Omissions,
        details: Details,
        room: int,
        *,
        report_items: bool,
    ) -> None:
        self.paths: Sequence[bytes] = [as_bytes(client.bucket.url)]
        self._client = client
        self._exclusions = exclusions
        self._report_items = report_items
        self._omissions = omissions
        self._absence = BucketAbsence(client)
        self._details = details
        doubts_tags = details.check_tags or (self._asks_for_tags and client.bucket.has_tags)
        self._reviews_all = doubts_tags or details.with_acl
        self._reader = ObjectReader(
            client,
            self._absence,
            details,
            room,
            skips_archived=exclusions.skips_archived,
            doubts_tags=doubts_tags,
        )

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        return self._reader.read_small(files)

    def open(self, file: Entry, offset: int) -> AbstractContextManager[ReadInto]:
        return self._reader.open(file, offset)

    def confirm(self) -> None:
        """Do nothing: if the bucket is gone, every request fails."""

    def measure(self) -> Iterator[tuple[int, int]]:
        """Yield nothing: measuring would take a second listing, which costs money."""
        return iter(())

    def _location(self, key: str) -> bytes:
        return b"%b/%b" % (self.paths[0], as_bytes(key))

    def _object(self, node: Node, item: Item) -> Entry:
        location = self._location(item.key)
        entry = Entry(describing(node, item), location, item, inherit=self._inheritance(item))
        entry.may_be_archived = item.may_be_archived
        if item.may_be_archived and self._exclusions.skips_archived:
            entry.is_archived = item.is_archived or None
        return entry

    def _inheritance(self, item: Item) -> Callable[[Entry, Node], bool] | None:
        """Return the value for `Entry.inherit`, which is None if the listing has shown all."""
        seen, has_tags = item.attributes, self._client.bucket.has_tags
        lacks_some = seen is None or (has_tags and SERVICE in seen and TAGS not in seen)
        return self._inherit if lacks_some or self._reviews_all else None

    def _inherit(self, entry: Entry, earlier: Node) -> bool:
        entry.node = inheriting(entry.node, cast(Item, entry.handle), earlier)
        return not self._reviews_all and (
            is_described(entry.node) or not self._client.bucket.service
        )

    def _folder(self, node: Node, prefix: str, handle: object) -> Entry:
        return Entry(node, self._location(prefix[:-1]), handle, is_implied=not node.inode)

    def _is_wanted(self, key: str, item: Item | None = None) -> bool:
        rules = self._exclusions
        is_excluded = rules.by_key(key)
        if not is_excluded and item and (is_excluded := rules.by_size(item.size)):
            # The patterns are recorded as rules. A size can change, so record the key itself.
            self._omissions.excluded(self._location(key), recursive=False)
        if is_excluded and self._report_items:
            self._client.job.emit(ItemDone("excluded", self._location(key)))
        return not is_excluded


class _Unopened(NamedTuple):
    """The handle of a folder that has not been listed yet."""

    parent: Folder
    part: str


class _Memo(msgspec.Struct, omit_defaults=True):
    """The rest of a folder's listing, as a checkpoint stores it."""

    prefix: str
    marker: Item | None
    files: list[tuple[str, int, int, str, Attributes | None]]
    folders: list[str]
    archived: dict[str, bool] = {}
    """The files that may be archived, and whether each is known to be."""
    classes: dict[str, str] = {}
    revisions: dict[str, str] = {}


class _Restart(msgspec.Struct):
    """The memo of a folder that is too large for one: the key at which its listing goes on."""

    restart: str
    folder: str


_restart_decoder = msgspec.json.Decoder(_Restart)
_memo_decoder = msgspec.json.Decoder(_Memo)


class BucketSource(ObjectSource):
    """A `Source` and `SlowSource` for all objects under a prefix."""

    in_runs = False
    """Whether to yield adjacent objects together. That pays if most of them are unchanged."""
    _root_listing: Folder | Windows | None = None

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        if directory is None:
            return self._open(None, self._root())
        with source_errors():
            folder = open_subfolder(
                self._client, self._absence, *cast(_Unopened, directory.handle), self.keys
            )
        return self._open(directory, folder)

    def memo(self, directory: Entry | None, start: bytes) -> bytes:
        folder = (
            cast(Folder | Windows | None, directory.listing) if directory else self._root_listing
        )
        if folder is None:
            return b""
        if isinstance(folder, Windows):
            return msgspec.json.encode(_Restart(folder.restart_key(start), folder.folder.prefix))
        rest = [child for child in in_order(folder) if child.name >= start]
        files = [
            (c.part, i.size, i.modified_ns, i.version, i.attributes) for c in rest if (i := c.item)
        ]
        # A finished folder is kept if a file has the same name: that file needs a stand-in.
        folders = [c.part for c in rest if c.part in folder.folders]
        archived = {c.part: c.item.is_archived for c in rest if c.item and c.item.may_be_archived}
        classes = {c.part: c.item.storage_class for c in rest if c.item and c.item.storage_class}
        revisions = {c.part: c.item.revision for c in rest if c.item and c.item.revision}
        memo = _Memo(folder.prefix, folder.marker, files, folders, archived, classes, revisions)
        return msgspec.json.encode(memo)

    def recall(self, directory: Entry | None, memo: bytes) -> Iterator[Entry]:
        if memo.startswith(b'{"restart"'):
            point = decode(_restart_decoder, memo)
            keys = self.keys._replace(start=max(self.keys.start, point.restart))
            with source_errors(are_fatal=True):
                folder = list_folder(self._client, point.folder, keys)
            # Only an ordinary listing looks for proof that an empty folder is gone.
            return self.entries(directory) if folder.is_empty else self._open(directory, folder)
        kept = decode(_memo_decoder, memo)
        files = {
            part: Item(
                kept.prefix + part,
                size,
                modified_ns,
                version,
                attributes,
                may_be_archived=part in kept.archived,
                is_archived=kept.archived.get(part, False),
                storage_class=kept.classes.get(part, ""),
                revision=kept.revisions.get(part, ""),
            )
            for part, size, modified_ns, version, attributes in kept.files
        }
        folder = Folder(kept.prefix, kept.marker, files, dict.fromkeys(kept.folders))
        return self._open(directory, with_prefetcher(self._client, folder))

    def across(
        self, entries: Iterator[Entry], start: bytes, is_saved: Callable[[bytes], bool]
    ) -> Iterator[Entry]:
        return across_runs(entries, start, is_saved, self._omissions.unread_entry)

    def _open(self, directory: Entry | None, folder: Folder) -> Iterator[Entry]:
        listing = Windows(self._client, folder, self._miss) if folder.rest else folder
        if directory is None:
            self._root_listing = listing
        else:
            marker = folder.marker if self.keys.has(folder.prefix) else None
            directory.listing, directory.handle = listing, marker
            directory.is_partial = self.keys.cuts(folder.prefix)
            if marker:
                directory.node = describing(directory.node, marker)
                directory.is_implied, directory.inherit = False, self._inheritance(marker)
        if isinstance(listing, Windows):
            return self._streamed(listing)
        return self._entries(folder, in_order(folder))

    def _root(self) -> Folder:
        with source_errors(are_fatal=True):
            root = list_folder(self._client, "", self.keys)
        if not root.files and not root.folders:
            raise SourceError(
                f"there is no object under {self._client.bucket.url}/",
                "check the URL: it must name a bucket or a folder in it, not one object",
            )
        if root.marker:
            self._client.job.detail("the marker of the source's own folder is not kept")
        return root

    def _streamed(self, windows: Windows) -> Iterator[Entry]:
        with source_errors(are_fatal=True):
            for folder, children in windows:
                yield from self._entries(folder, children)

    def _entries(self, folder: Folder, children: Iterable[Child]) -> Iterator[Entry]:
        keys, in_runs = self.keys, self.in_runs and not (self._reviews_all or self._report_items)
        names, items = list[bytes](), list[Item]()
        for name, part, item in children:
            if item and not (keys.has(item.key) and self._is_wanted(item.key, item)):
                continue
            is_plain = in_runs and item and (item.attributes is None or not self._inheritance(item))
            if names and (not is_plain or len(names) >= _LONGEST_RUN):
                yield self._run(names, items)
                names, items = [], []
            if item and is_plain:
                names.append(name)
                items.append(item)
            elif item:
                yield self._file(name, item)
            elif keys.touches(prefix := f"{folder.prefix}{part}/") and self._is_wanted(prefix):
                yield self._folder(named(FOLDER, part), prefix, _Unopened(folder, part))
        if names:
            yield self._run(names, items)

    def _file(self, name: bytes, item: Item) -> Entry:
        part = item.key.rpartition("/")[2]
        return self._object(named(FILE, part, has_twin=name != as_bytes(part)), item)

    def _run(self, names: Sequence[bytes], items: Sequence[Item]) -> Entry:
        run = ObjectRun(names, items, self._file, self._unchanged.blob_of)
        return Entry(Node(name=names[-1], type="file"), b"", objects=run)

    @cached_property
    def _unchanged(self) -> UnchangedObjects:
        def keeps(item: Item, earlier: Node) -> bool:
            entry = self._file(earlier.name, item)
            is_whole = self._inherit(entry, earlier) and not has_stand_in(earlier.name)
            return is_whole and replace(entry.node, content=earlier.content) == earlier

        return UnchangedObjects(keeps)

    def _miss(self, prefix: str) -> None:
        if self.keys.touches(prefix) and self._is_wanted(prefix):
            error = OSError(errno.EBUSY, "it appeared while the folder above it was listed")
            self._omissions.unread(self._location(prefix[:-1]), error, recursive=True)
