"""Snapshots as directories and files, for a mount or a file system that stays open for long."""

import errno
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TypeVar

from cloudrestic.errors import DamageError
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.file_content import BlobCache, FileContent
from cloudrestic.repository.trees.walk import is_safe_name

T = TypeVar("T")

_NODES_KEPT = 100_000
_MAX_SYMLINKS = 40


class Browser:
    """Safe to use from many threads. It takes no lock: all that it reads is verified, and when
    something is not where the index said, it looks whether a backup or a prune has come between.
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

    def snapshot(self, name: str, filter: SnapshotFilter) -> Snapshot:
        return SnapshotList(self._repo).find(name, filter)

    def children(self, directory: Node) -> Mapping[bytes, Node]:
        """Without names that would lead out of it."""
        if (tree := directory.subtree) is None or directory.type != "dir":
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        with self._mutex:
            if tree in self._trees:
                self._trees.move_to_end(tree)
                return self._trees[tree]
        nodes = self._reading(lambda r: {n.name: n for n in r.nodes(tree) if is_safe_name(n.name)})
        with self._mutex:
            self._nodes += 0 if tree in self._trees else len(nodes) + 1
            self._trees[tree] = nodes
            # A few stay however large, or a walk would decode a vast one for each of its entries.
            while self._nodes > _NODES_KEPT and len(self._trees) > 32:
                self._nodes -= len(self._trees.popitem(last=False)[1]) + 1
        return nodes

    def look_up(self, root: Node, path: bytes, *, follow: bool = False) -> Node:
        """Raises `OSError`. Symlinks, if followed, lead nowhere but into the same snapshot."""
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

    def _reading(self, read: Callable[[BlobReader], T]) -> T:
        reader = self._reader or self._renew(None)
        try:
            return read(reader)
        except DamageError:
            if (newer := self._renew(reader)) is reader:
                raise
        return read(newer)

    def _renew(self, stale: BlobReader | None) -> BlobReader:
        repo = self._repo
        with self._loading:
            if self._reader is None or (
                self._reader is stale
                and repo.storage.list(FileType.INDEX).keys() != stale.index.files.keys()
            ):
                self._reader = BlobReader(repo, load_index(repo))
            return self._reader


def folder(time_ns: int, tree: str | None = None) -> Node:
    """A directory that is in no tree, such as the root of a snapshot."""
    type, mode = type_and_mode(0o040555)
    times = dict.fromkeys(("mtime_ns", "atime_ns", "ctime_ns"), time_ns)
    subtree = bytes.fromhex(tree) if tree else None
    owner = {"uid": os.getuid(), "gid": os.getgid()}
    return Node(name=b"", type=type, mode=mode, subtree=subtree, **owner, **times)  # type: ignore[arg-type]
