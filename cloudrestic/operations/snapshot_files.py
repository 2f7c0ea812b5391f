"""Presents snapshots as directories and files, for a mount or the fsspec file system."""

import errno
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TypeVar

from cloudrestic.errors import DamageError
from cloudrestic.format.folders import Folders
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.file_content import BlobCache, FileContent

T = TypeVar("T")

_NODES_KEPT = 100_000
_MAX_SYMLINKS = 40


class Browser:
    """Reads the directories and files of snapshots, from any number of threads.

    A browser stays open for a long time, so it takes no lock. Everything that it reads is verified.
    If a blob is not where the index says, it reloads the index in case a backup or a prune has
    changed it.
    """

    def __init__(self, repo: Session) -> None:
        self._repo = repo
        self._reader: BlobReader | None = None
        self._loading = threading.Lock()
        self._blobs = BlobCache(repo.budget.total // 2)
        self._trees: OrderedDict[bytes, Mapping[bytes, Node]] = OrderedDict()
        self._nodes = 0
        self._mutex = threading.Lock()

    def snapshots(self, filter: SnapshotFilter) -> list[Snapshot]:
        return choose(SnapshotList(self._repo), (), filter, self._repo.job)

    def children(self, directory: Node) -> Mapping[bytes, Node]:
        """Return a directory's entries by name, leaving out names that would lead outside it."""
        if (tree := directory.subtree) is None or directory.type != "dir":
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        with self._mutex:
            if tree in self._trees:
                self._trees.move_to_end(tree)
                return self._trees[tree]
        nodes = Folders(self._load_tree).by_name(tree)
        with self._mutex:
            self._nodes += 0 if tree in self._trees else len(nodes) + 1
            self._trees[tree] = nodes
            # Keep a few trees however large they are. Otherwise a walk would decode a huge tree
            # again for each of its entries.
            while self._nodes > _NODES_KEPT and len(self._trees) > 32:
                self._nodes -= len(self._trees.popitem(last=False)[1]) + 1
        return nodes

    def look_up(self, root: Node, path: bytes, *, follow: bool = False) -> Node:
        """Return the node at `path` below `root`, or raise `OSError`.

        With `follow`, symlinks are resolved, but only within the same snapshot.
        """
        trail, names, links = [root], path.split(b"/")[::-1], 0
        while names:
            if (name := names.pop()) == b"..":
                trail = trail[:-1] or [root]
            elif name not in (b"", b"."):
                if (node := self.children(trail[-1]).get(name)) is None:
                    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
                if not (follow and node.type == "symlink"):
                    trail.append(node)
                elif (links := links + 1) > _MAX_SYMLINKS:
                    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
                else:
                    names += node.link_target.split(b"/")[::-1]
                    trail = [root] if node.link_target.startswith(b"/") else trail
        return trail[-1]

    def open(self, file: Node) -> FileContent:
        if file.type != "file":
            number = errno.EISDIR if file.type == "dir" else errno.EINVAL
            raise OSError(number, f"it is a {file.type}, not a regular file")
        return self._reading(lambda reader: FileContent(reader, file, self._blobs))

    def read(self, content: FileContent, offset: int, length: int) -> bytes:
        return self._reading(lambda reader: content.read(reader, offset, length))

    def _load_tree(self, id: bytes) -> bytes:
        return self._reading(lambda reader: reader.load(BlobType.TREE, id))

    def _reading(self, read: Callable[[BlobReader], T]) -> T:
        """Call `read`, and call it once more if it met damage and the index has changed."""
        reader = self._reader or self._refresh_reader(None)
        try:
            return read(reader)
        except DamageError:
            if (newer := self._refresh_reader(reader)) is reader:
                raise
        return read(newer)

    def _refresh_reader(self, stale: BlobReader | None) -> BlobReader:
        """Return the current reader, reloading the index if that reader is `stale` and outdated."""
        repo = self._repo
        with self._loading:
            if self._reader is None or (
                self._reader is stale
                and repo.storage.list(FileType.INDEX).keys() != stale.index.files.keys()
            ):
                self._reader = BlobReader(repo, load_index(repo))
            return self._reader


def folder(time_ns: int, tree: str | None = None) -> Node:
    """Make the node of a directory that is stored in no tree, such as the root of a snapshot."""
    type, mode = type_and_mode(0o040555)
    times = dict.fromkeys(("mtime_ns", "atime_ns", "ctime_ns"), time_ns)
    subtree = bytes.fromhex(tree) if tree else None
    owner = {"uid": os.getuid(), "gid": os.getgid()}
    return Node(name=b"", type=type, mode=mode, subtree=subtree, **owner, **times)  # type: ignore[arg-type]
