"""Stores a local file or directory under a different path in the snapshot."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

from msgspec.structs import replace

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.source import Entry, ReadInto, Source
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.strings import shown


class Relocated:
    """Wraps a source with one path, and presents that path under another name.

    The directories that lead to the new path are made up, and are the same in every snapshot.
    """

    is_stream = False

    def __init__(self, source: Source, path: bytes) -> None:
        """Wrap `source`, which has one absolute path. `path` must be clean and absolute."""
        self.paths: Sequence[bytes] = [path]
        self._source = source
        self._names = [name for name in path.split(b"/") if name]

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        depth = directory.handle if directory else 0
        if not isinstance(depth, int):
            return self._source.entries(directory)
        if depth < len(self._names) - 1:
            return iter([self._made_up(depth)])
        real = self._real()
        if real and self._names:
            real.node = replace(real.node, name=self._names[-1])
            return iter([real])
        if self._names and depth < len(self._names):
            return iter([self._made_up(depth)])
        if real and real.node.type != "dir":
            raise InputError("a file cannot be stored as /", "put a file name in `as_path`")
        try:
            return self._source.entries(real)
        except OSError as error:
            raise SourceError(
                f"cannot list {shown(self._source.paths[0])}: {error.strerror}"
            ) from None

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        return self._source.read_small(files)

    def open(self, file: Entry, offset: int) -> AbstractContextManager[ReadInto]:
        return self._source.open(file, offset)

    def confirm(self) -> None:
        self._source.confirm()

    def measure(self) -> Iterator[tuple[int, int]]:
        return self._source.measure()

    def _made_up(self, depth: int) -> Entry:
        type, mode = type_and_mode(0o040755)
        owner = {"uid": os.getuid(), "gid": os.getgid()}
        node = Node(name=self._names[depth], type=type, mode=mode, utc_offsets=(0, 0, 0))
        location = b"/" + b"/".join(self._names[: depth + 1])
        return Entry(replace(node, **owner), location, depth + 1, is_implied=True)

    def _real(self) -> Entry | None:
        """Return the entry of the source's path, or None for the root of the file system."""
        entry, path = None, self._source.paths[0]
        for _ in filter(None, path.split(b"/")):
            if (entry := next(self._source.entries(entry), None)) is None:
                raise SourceError(f"cannot read {shown(path)}", "check the path")
        return entry
