"""Reads snapshots through fsspec, with URLs such as `cloudrestic://latest/data/sales.csv`."""

import errno
import functools
import os
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from glob import has_magic
from typing import Any, NoReturn

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from cloudrestic.api import functions
from cloudrestic.api.long_lived import browsing_session
from cloudrestic.api.repository import Repository
from cloudrestic.api.sites import Url
from cloudrestic.errors import InputError
from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.snapshot_files import Browser, folder
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic.views.snapshot_names import SnapshotNames

_TYPES = {"file": "file", "dir": "directory"}
_LINE_BLOCK = 16 << 10
_OPTIONS_OF_FSSPEC = {
    *("use_listings_cache", "listings_expiry_time", "max_paths"),
    *("asynchronous", "loop", "batch_size"),
}
"""The arguments of fsspec's base classes. Libraries such as zarr pass them to any file system."""


def _on_one_snapshot(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `latest` from moving during a method that looks up many paths."""

    @functools.wraps(method)
    def pinning(fs: "SnapshotFileSystem", *arguments: Any, **options: Any) -> Any:
        with fs._names.pinned():
            return method(fs, *arguments, **options)

    return pinning


class SnapshotFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """A read-only fsspec file system of a repository's snapshots.

    The first part of a path is `latest`, `latest~N` or the start of a snapshot's ID. `repository`
    is an open `Repository`, or a URL with `password`, `options` and `settings` as for
    `cloudrestic.open`. `hosts`, `tags`, `paths` and `at` filter the snapshots.
    """

    protocol = "cloudrestic"

    def __init__(
        self,
        repository: Url | Repository = "",
        password: str | bytes | None = None,
        *,
        options: Mapping[str, str] | None = None,
        settings: Settings | None = None,
        hosts: Sequence[str] = (),
        tags: Sequence[str] = (),
        paths: Sequence[str] = (),
        at: datetime | str | None = None,
        **of_fsspec: Any,
    ) -> None:
        if unknown := of_fsspec.keys() - _OPTIONS_OF_FSSPEC:
            raise InputError(
                f"there is no storage option {min(unknown)}",
                "use repository, password, options, settings, hosts, tags, paths or at",
            )
        super().__init__(**of_fsspec)
        filter = SnapshotFilter(hosts=hosts, tags=tags, paths=paths, at=at)
        if not isinstance(repository, Repository):
            if not repository or password is None:
                raise InputError(
                    "the repository or its password is missing",
                    'give storage_options={"repository": url, "password": password}',
                )
            repository = functions.open(
                repository, password=password, options=options, settings=settings
            )
        session = browsing_session(repository)
        self._browser = Browser(session)
        self._names = SnapshotNames(browsing_session(repository), filter)
        self._warn = session.job.warn

    # `_strip_protocol`, `_open` and `_fetch_range` are fsspec's documented hooks for subclasses.
    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        """List a directory, as `info` dicts or as names. The root lists the snapshots."""
        if not (path := self._strip_protocol(path)):
            snapshots = self._names.all()
            named = {s.short_id: s for s in snapshots} | (
                {LATEST: snapshots[-1]} if snapshots else {}
            )
            entries = [_details(name, folder(s.time_ns, s.tree)) for name, s in named.items()]
        else:
            root, node = self._look_up(path)
            children = self._browser.children(node) if node.type == "dir" else None
            places = (
                {path: node}
                if children is None
                else {f"{path}/{as_text(n)}": c for n, c in children.items()}
            )
            entries = [self._describe(root, place, child) for place, child in places.items()]
        return entries if detail else [entry["name"] for entry in entries]

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        """Return the name, size, type, mtime, mode and owner of a path, following symlinks.

        A symlink that leads nowhere is described itself, as in `ls`. Raises `FileNotFoundError` if
        the snapshot or the path does not exist.
        """
        path = self._strip_protocol(path)
        if not path:
            return _details(path, folder(0))
        root, entry = self._look_up(path, follow=False)
        if entry.type != "symlink":
            return _details(path, entry)
        return _details(path, self._target(root, path, entry)) | {"islink": True}

    def exists(self, path: str, **_: Any) -> bool:
        """Return whether the path exists, following symlinks.

        Unlike fsspec's default, this raises an error if the repository is damaged or unreachable.
        """
        try:
            return not stat.S_ISLNK(self.info(path)["mode"])
        except OSError:
            return False

    def get(self, rpath: Any, lpath: Any, *arguments: Any, **options: Any) -> None:
        """Copy files to the local disk, as fsspec does.

        A walk or a pattern leaves out special files and broken symlinks, with a warning.
        """
        with self._names.pinned():
            super().get(rpath, lpath, *arguments, _named=self._named(rpath), **options)

    def get_file(self, rpath: str, *arguments: Any, **options: Any) -> None:
        """Copy one file to the local disk."""
        named = options.pop("_named", None)
        with self._names.pinned():
            if (
                named is None
                or self._strip_protocol(rpath) in named
                or self._kind(rpath) != "other"
            ):
                super().get_file(rpath, *arguments, **options)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        """Return the bytes that a slice would. fsspec reads to the end for an empty range."""
        with self._open(path) as file:
            start, end, _step = slice(start, end).indices(file.size)
            return file._fetch_range(start, end) if start < end else b""

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> Any:
        """Return the content of a file, or a dict of the contents of several, as fsspec does.

        A walk or a pattern leaves out directories. It also leaves out special files and broken
        symlinks, with a warning.
        """
        with self._names.pinned():
            named = self._named(path)
            if on_error != "raise" or not (recursive or any(map(has_magic, named))):
                return super().cat(path, recursive, on_error, **options)
            found = self.expand_path(path, recursive=recursive)
            if not isinstance(path, list) and set(found) == named and not self.isdir(path):
                return self.cat_file(path, **options)
            files = (
                p for p in found if (not self.isdir(p) if p in named else self._kind(p) == "file")
            )
            return {file: self.cat_file(file, **options) for file in files}

    def walk(self, *arguments: Any, **options: Any) -> Iterator[Any]:
        """Yield each directory with its entries, as fsspec does, all from one snapshot."""
        pins: dict[str, Snapshot] = {}
        steps = super().walk(*arguments, **options)
        while True:
            with self._names.pinned(pins):  # The caller's own calls between steps are not pinned.
                step = next(steps, None)
            if step is None:
                return
            yield step

    cat_ranges = _on_one_snapshot(AbstractFileSystem.cat_ranges)
    du = _on_one_snapshot(AbstractFileSystem.du)
    expand_path = _on_one_snapshot(AbstractFileSystem.expand_path)
    find = _on_one_snapshot(AbstractFileSystem.find)
    glob = _on_one_snapshot(AbstractFileSystem.glob)
    read_block = _on_one_snapshot(AbstractFileSystem.read_block)
    sizes = _on_one_snapshot(AbstractFileSystem.sizes)

    def modified(self, path: str) -> datetime:
        """Return the modification time of a path, in UTC."""
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def _open(self, path: str, mode: str = "rb", **_: Any) -> "_File":
        if mode != "rb":
            self._refuse()
        node = self._look_up(path)[1]
        with _naming(path):
            return _File(self, path, node)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        """Raise `OSError`, because snapshots are read-only."""
        raise OSError(errno.EROFS, "snapshots cannot be changed")

    mkdir = makedirs = rmdir = rm = rm_file = mv = cp_file = touch = _refuse

    def _named(self, paths: Any) -> set[str]:
        """Return the paths that the caller gave, as opposed to those that a walk finds."""
        many = [paths] if isinstance(paths, str | os.PathLike) else paths
        return {self._strip_protocol(path) for path in many}

    def _kind(self, path: str) -> str:
        """Return the type of a path that a walk has found, and warn if it cannot be read."""
        kind: str = self.info(path)["type"]
        if kind == "other":
            self._warn(f"leaving out {shown(path)}: it is a special file or a broken symlink")
        return kind

    def _look_up(self, path: str, *, follow: bool = True) -> tuple[Node, Node]:
        """Return the snapshot's root and the path's node. `follow` concerns only the last name."""
        name, _, rest = path.partition("/")
        with _naming(path):
            try:
                snapshot = self._names.find(name)
            except InputError as error:
                raise FileNotFoundError(errno.ENOENT, str(error)) from None
            root = folder(snapshot.time_ns, snapshot.tree)
            parent, _, last = as_bytes(rest).rpartition(b"/")
            if follow or last == b"..":
                return root, self._browser.look_up(root, as_bytes(rest), follow=True)
            directory = self._browser.look_up(root, parent, follow=True)
            return root, self._browser.look_up(directory, last)

    def _target(self, root: Node, path: str, link: Node) -> Node:
        """Return the node that a symlink leads to, or the symlink if it is broken."""
        try:
            return self._browser.look_up(root, as_bytes(path.partition("/")[2]), follow=True)
        except OSError:
            return link

    def _describe(self, root: Node, path: str, node: Node) -> dict[str, Any]:
        """Describe a node. A symlink to a file counts as that file.

        A symlink to a directory does not count as a directory, so that a walk cannot loop.
        """
        if node.type != "symlink":
            return _details(path, node)
        link = {"islink": True, "destination": as_text(node.link_target)}
        target = self._target(root, path, node)
        return _details(path, target if target.type == "file" else node) | link


class _File(AbstractBufferedFile):  # type: ignore[misc]
    """An open file of a snapshot."""

    def __init__(self, fs: SnapshotFileSystem, path: str, node: Node) -> None:
        self._content = fs._browser.open(node)
        size = self._content.size
        super().__init__(fs, path, block_size=_LINE_BLOCK, cache_type="none", size=size)
        self.details = _details(path, node) | {"size": size}

    def _fetch_range(self, start: int, end: int) -> bytes:
        data: bytes = self.fs._browser.read(self._content, start, end - start)
        return data


def _details(path: str, node: Node) -> dict[str, Any]:
    return {
        "name": path,
        "size": node.size if node.type == "file" else 0,
        "type": _TYPES.get(node.type, "other"),
        "mtime": node.mtime_ns / 1e9,
        "mode": node.st_mode,
        "uid": node.uid,
        "gid": node.gid,
        "islink": False,
        # fsspec hashes these details to tell whether a cached copy is still valid.
        "content_id": blob_id(node.content or node.subtree or b"").hex(),
    }


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        error.filename = path
        raise
