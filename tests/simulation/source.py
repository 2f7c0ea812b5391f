"""Provide the files that simulated clients back up, and read them back from a snapshot."""

import hashlib
import stat

from cloudrestic.files.source import Entry
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.repository.trees.walk import Fault, Visit, walk


def content_of(name):
    return hashlib.shake_128(name.encode()).digest(200)


def path_of(name):
    return f"/{name[0]}/{name}".encode()


class NamedFiles:
    """A source in which a file's name decides its content, and its first letter its folder."""

    paths = (b"/files",)
    is_stream = False

    def __init__(self, names, pause):
        self._names = sorted(names)
        self._pause = pause

    def entries(self, directory):
        if directory is None:
            return iter(
                [_entry(folder, stat.S_IFDIR) for folder in sorted({n[0] for n in self._names})]
            )
        self._pause()
        folder = directory.node.name.decode()
        return iter([_entry(n, stat.S_IFREG, size=200) for n in self._names if n[0] == folder])

    def read_small(self, files):
        return [content_of(file.node.name.decode()) for file in files]

    def confirm(self):
        pass


def read_back(reader, snapshot):
    """Return every file's content by its path. Each blob is authenticated and hashed."""
    files = {}
    for step in walk(reader, bytes.fromhex(snapshot.tree), lambda path, node: True):
        if isinstance(step, Fault):
            raise step.error
        if isinstance(step, Visit) and step.node.type == "file":
            files[step.path] = b"".join(reader.load(BlobType.DATA, b) for b in step.node.blob_ids())
    return files


def _entry(name, kind, **fields):
    type, mode = type_and_mode(kind | 0o700)
    node = Node(name=name.encode(), type=type, mode=mode, utc_offsets=(0, 0, 0), **fields)
    return Entry(node, name.encode())
