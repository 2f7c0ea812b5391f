"""Presents a vault's snapshot as nodes and blobs, so that the usual walk and restore can read it.

The IDs of these trees and blobs are not hashes, but numbers that are valid for one reader only.
"""

import hashlib
import posixpath
import stat
import struct
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import Generic, TypeVar

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node, is_safe_name, type_and_mode
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import MAX_SPAN, Span
from cloudrestic.vault.ids import Block
from cloudrestic.vault.listings import VaultEntry
from cloudrestic.vault.manifests import Record
from cloudrestic.vault.objects import Piece, Pieces, VaultObjectReader

T = TypeVar("T", bound=Hashable)

_ID = struct.Struct("<QQQ8x")
"""The form of an ID: an index into one of the reader's tables, an offset and a length."""
_KINDS = {"f": stat.S_IFREG, "d": stat.S_IFDIR, "s": stat.S_IFLNK}
_LONGEST_LINK = 4095


class _Numbering(Generic[T]):
    """A thread-safe table that gives each distinct item a number."""

    def __init__(self) -> None:
        self.items: list[T] = []
        self._numbers: dict[T, int] = {}
        self._mutex = threading.Lock()

    def number(self, item: T) -> int:
        with self._mutex:
            if (number := self._numbers.setdefault(item, len(self.items))) == len(self.items):
                self.items.append(item)
            return number


class VaultReader:
    """Reads a vault's directories as trees, and its pieces as blobs."""

    is_local = False
    """This is false because a bundle is read whole, so its files are best planned together."""

    def __init__(self, objects: VaultObjectReader) -> None:
        self.connections = objects.connections
        self.objects = objects
        self._directories = _Numbering[str | VaultEntry]()
        """The directories, by object ID. A `VaultEntry` means a directory with only that file."""
        self._holders = _Numbering[tuple[Block | bytes, int] | DamageError]()

    def root(self, record: Record) -> bytes:
        """Return the root tree's ID. A snapshot of a single file records no mode or time for it."""
        manifest = record.manifest
        if not manifest.is_of_file:
            return self._tree(manifest.root)
        name = posixpath.basename(manifest.source.path.replace("\\", "/"))
        file = VaultEntry(
            name=name if is_safe_name(name.encode()) else "file",
            type="f",
            permissions=0o600,
            size=self.objects.pieces(manifest.root).size,
            mtime_ns=record.snapshot.time_ns,
            object=manifest.root,
        )
        return self._tree(file)

    def nodes(self, tree_id: bytes) -> Iterator[Node]:
        """Return the nodes of a tree, sorted by name."""
        return iter([node for node, _ in self.listing(tree_id)])

    def listing(self, tree_id: bytes) -> list[tuple[Node, str]]:
        """Return the nodes of a tree, sorted by name, each with its object ID."""
        directory = self._directories.items[_ID.unpack(tree_id)[0]]
        found = []
        for entry in (
            self.objects.directory(directory) if isinstance(directory, str) else [directory]
        ):
            whole, start = cache(partial(self.objects.pieces, entry.object, entry.size)), 0
            for member in entry.members if entry.type == "b" else [entry]:
                id = f"S{start},{member.size},{entry.object}" if entry.type == "b" else entry.object
                found.append((self._node(member, id, whole, start), id))
                start += member.size
        return sorted(found, key=lambda pair: pair[0].name)

    def pieces(self, file: Node) -> list[Piece]:
        return list(map(self._piece, file.blob_ids()))

    def locate(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """Locate a blob. Each blob claims its whole block, so that they are read as one span."""
        piece = self._piece(id)
        return [BlobLocation(_ID.unpack(id)[0], 0, min(piece.holder_size, MAX_SPAN), piece.length)]

    def locate_all(self, ids: bytes) -> list[BlobLocation]:
        starts = range(0, len(ids), _ID.size)
        return [self.locate(BlobType.DATA, ids[start : start + _ID.size])[0] for start in starts]

    def load_span(self, span: Span) -> Iterator[tuple[bytes, bytes | DamageError]]:
        pieces = {id: self._piece(id) for _, id in span.blobs}
        try:
            data = self.objects.load(next(iter(pieces.values())))
        except DamageError as error:
            return iter(dict.fromkeys(pieces, error).items())
        return ((id, data[p.offset : p.offset + p.length]) for id, p in pieces.items())

    def held_by(self, span: Span) -> int:
        return span.length

    def _tree(self, directory: str | VaultEntry) -> bytes:
        return _ID.pack(self._directories.number(directory), 0, 0)

    def _node(self, entry: VaultEntry, id: str, whole: Callable[[], Pieces], start: int) -> Node:
        """Make a node. A file's inode is a hash of its object ID, so a copy can detect changes."""
        type, mode = type_and_mode(_KINDS[entry.type] | entry.permissions)
        is_file = type == "file"
        return Node(
            name=entry.name.encode(),
            type=type,
            mode=mode,
            mtime_ns=entry.mtime_ns,
            atime_ns=entry.mtime_ns,
            ctime_ns=entry.mtime_ns,
            uid=entry.uid,
            gid=entry.gid,
            inode=int.from_bytes(hashlib.sha256(id.encode()).digest()[:8]) if is_file else 0,
            size=entry.size * is_file,
            links=int(type != "dir"),
            link_target=self._link_target(id) if type == "symlink" else b"",
            content=self._content(whole, start, entry.size) if is_file else None,
            subtree=self._tree(id) if type == "dir" else None,
        )

    def _content(self, whole: Callable[[], Pieces], start: int, size: int) -> bytes:
        """Return a file's blob IDs.

        If its list is damaged, it gets one blob that fails when read, so other files are
        unaffected.
        """
        number = self._holders.number
        try:
            pieces = whole().cut(start, size)
        except DamageError as error:
            return _ID.pack(number(error), 0, size)
        return b"".join(_ID.pack(number(piece[:2]), *piece[2:]) for piece in pieces)

    def _link_target(self, id: str) -> bytes:
        pieces = self.objects.pieces(id)
        if pieces.size > _LONGEST_LINK:
            raise DamageError("it has a symlink that is too long")
        return b"".join(self.objects.content(pieces.all))

    def _piece(self, id: bytes) -> Piece:
        number, offset, length = _ID.unpack(id)
        if isinstance(holder := self._holders.items[number], DamageError):
            raise DamageError(str(holder), holder.hint)
        return Piece(holder[0], holder[1], offset, length)
