"""Reads snapshots through fsspec, with URLs such as `cloudrestic://latest/data/sales.csv`."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, NoReturn

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from cloudrestic.api import functions
from cloudrestic.api.long_lived import browsing_session
from cloudrestic.api.repository import Repository
from cloudrestic.api.sites import Url
from cloudrestic.errors import InputError
from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import Node
from cloudrestic.operations.snapshot_files import Browser, folder
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter
from cloudrestic.runtime.text import as_bytes, as_text

_TYPES = {"file": "file", "dir": "directory"}
_LINE_BLOCK = 16 << 10


class SnapshotFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """A read-only fsspec file system of a repository's snapshots.

    The first part of a path is `latest` or the start of a snapshot's ID. `repository` is an open
    `Repository`, or a URL with `password`, `options` and `settings` as for `cloudrestic.open`.
    `hosts`, `tags` and `paths` filter the snapshots.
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
        **of_fsspec: Any,
    ) -> None:
        if unknown := of_fsspec.keys() - {
            "use_listings_cache",
            "listings_expiry_time",
            "max_paths",
        }:
            raise InputError(
                f"there is no storage option {min(unknown)}",
                "use repository, password, options, settings, hosts, tags or paths",
            )
        super().__init__(**of_fsspec)
        self._filter = SnapshotFilter(hosts=hosts, tags=tags, paths=paths)
        if not isinstance(repository, Repository):
            if not repository or password is None:
                raise InputError(
                    "the repository or its password is missing",
                    'give storage_options={"repository": url, "password": password}',
                )
            repository = functions.open(
                repository, password=password, options=options, settings=settings
            )
        self._browser = Browser(browsing_session(repository))

    # `_strip_protocol`, `_open` and `_fetch_range` are fsspec's documented hooks for subclasses.
    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        """List a directory, as `info` dicts or as names. The root lists the snapshots."""
        if not (path := self._strip_protocol(path)):
            snapshots = self._browser.snapshots(self._filter)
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

        Raises `FileNotFoundError` if the snapshot or the path does not exist.
        """
        path = self._strip_protocol(path)
        if not path:
            return _details(path, folder(0))
        root, node = self._look_up(path)
        entry = self._browser.look_up(root, as_bytes(path.partition("/")[2]), follow=False)
        return _details(path, node) | {"islink": entry.type == "symlink"}

    def exists(self, path: str, **_: Any) -> bool:
        """Return whether the path exists.

        Unlike fsspec's default, this raises an error if the repository is damaged or unreachable.
        """
        try:
            return bool(self.info(path))
        except OSError:
            return False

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

    def _look_up(self, path: str) -> tuple[Node, Node]:
        """Return the snapshot's root and the path's node. `latest` is resolved on each call."""
        name, _, rest = path.partition("/")
        with _naming(path):
            try:
                snapshot = self._browser.snapshot(name, self._filter)
            except InputError as error:
                raise FileNotFoundError(errno.ENOENT, str(error)) from None
            root = folder(snapshot.time_ns, snapshot.tree)
            return root, self._browser.look_up(root, as_bytes(rest), follow=True)

    def _describe(self, root: Node, path: str, node: Node) -> dict[str, Any]:
        """Describe a node. A symlink to a file counts as that file.

        A symlink to a directory does not count as a directory, so that a walk cannot loop.
        """
        if node.type != "symlink":
            return _details(path, node)
        link = {"islink": True, "destination": as_text(node.link_target)}
        try:
            target = self._browser.look_up(root, as_bytes(path.partition("/")[2]), follow=True)
        except OSError:
            target = node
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
