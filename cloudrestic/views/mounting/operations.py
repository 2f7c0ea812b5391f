"""Implements the FUSE operations of a mount, such as getattr, readdir and read."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from cloudrestic.errors import Error
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.snapshot_files import Browser, folder
from cloudrestic.platform import system
from cloudrestic.repository.trees.file_content import FileContent
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic.views.mounting.layout import Folder, arrange
from cloudrestic.views.mounting.options import MountOptions

_REFRESH_SECONDS = 60.0
_LATEST_TIME = (1 << 63) - 1


class Operations:
    """The FUSE callbacks, as mfusepy calls them. Paths are relative to the mount point."""

    use_ns = True

    def __init__(
        self,
        browser: Browser,
        options: MountOptions,
        warn: Callable[[str], None],
        on_mount: Callable[[], None],
    ) -> None:
        self._browser = browser
        self._options = options
        self._warn = warn
        self._on_mount = on_mount
        self._folder = folder(time.time_ns())
        self._files: dict[int, FileContent] = {}
        self._handles = itertools.count(1)
        self._arrange()

    def init(self, path: str) -> None:
        self._on_mount()

    def getattr(self, path: str, fh: int | None = None) -> dict[str, int]:
        node = self._node(path)
        size = len(node.link_target) if node.type == "symlink" else node.size
        times = {f"st_{t}time": getattr(node, f"{t}time_ns") for t in "amc"}
        return {
            "st_mode": node.st_mode if stat.S_IFMT(node.st_mode) else stat.S_IFREG,
            "st_nlink": max(node.links, 1),
            "st_size": size,
            "st_blocks": -(-size // 512),
            "st_uid": 0 if self._options.owner_root else node.uid,
            "st_gid": 0 if self._options.owner_root else node.gid,
            "st_rdev": node.device,
            **{name: min(max(ns, -_LATEST_TIME), _LATEST_TIME) for name, ns in times.items()},
        }

    def readdir(self, path: str, fh: int) -> list[str]:
        found = self._find(path)
        with self._reporting(path):
            names = found if isinstance(found, dict) else self._browser.children(found)
        return [".", "..", *map(as_text, names)]

    def readlink(self, path: str) -> str:
        return as_text(self._node(path).link_target)

    def listxattr(self, path: str) -> list[str]:
        return [as_text(name) for name, _ in self._node(path).xattrs]

    def getxattr(self, path: str, name: str, position: int = 0) -> bytes:
        if (value := dict(self._node(path).xattrs).get(as_bytes(name))) is None:
            raise OSError(system.NO_SUCH_XATTR, os.strerror(system.NO_SUCH_XATTR))
        return value

    def open(self, path: str, flags: int) -> int:
        with self._reporting(path):
            self._files[handle := next(self._handles)] = self._browser.open(self._node(path))
        return handle

    def read(self, path: str, size: int, offset: int, fh: int) -> bytes:
        with self._reporting(path):
            return self._browser.read(self._files[fh], offset, size)

    def release(self, path: str, fh: int) -> int:
        del self._files[fh]
        return 0

    def _arrange(self) -> None:
        self._arranged_at, options = time.monotonic(), self._options
        snapshots = self._browser.snapshots(options.filter)
        self._root = arrange(snapshots, options.path_templates, options.time_template)

    def _node(self, path: str) -> Node:
        return self._folder if isinstance(found := self._find(path), dict) else found

    def _find(self, path: str) -> Folder | Node:
        names = [name for name in as_bytes(path).split(b"/") if name]
        with self._reporting(path):
            if time.monotonic() - self._arranged_at > _REFRESH_SECONDS:
                self._arrange()
            here: Folder | Snapshot | bytes | None = self._root
            while names and isinstance(here, dict):
                here = here.get(names.pop(0))
            if isinstance(here, Snapshot):
                return self._browser.look_up(folder(here.time_ns, here.tree), b"/".join(names))
        if here is None or names:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        if isinstance(here, bytes):
            type, mode = type_and_mode(stat.S_IFLNK | 0o777)
            return replace(self._folder, type=type, mode=mode, link_target=here)
        return here

    @contextmanager
    def _reporting(self, path: str) -> Iterator[None]:
        """Log an error as a warning, and give the reading program only EIO."""
        try:
            yield
        except Error as error:
            self._warn(f"cannot read {shown(path)}: {error}")
            raise OSError(errno.EIO, os.strerror(errno.EIO)) from None
