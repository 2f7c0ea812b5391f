"""Stores objects as files in a local folder. Each write is atomic and synced to the disk."""

import errno
import fcntl
import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from cloudrestic_backends.base import Location, ObjectInfo
from cloudrestic_backends.drafts import DraftingStore, dangling_link
from cloudrestic_backends.errors import (
    ConflictError,
    DeniedError,
    LocationError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.options import Options

_BULKY = 4 << 20
_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS}
_NO_SPACE = NoSpaceError, "free some space there, then run the command again"
_DENIED = DeniedError, "check the owner and permissions of the folder, and how it is mounted"
_TRANSIENT = TransientError, "check the connection to the file server"
_MEANINGS: dict[int | None, tuple[type[StoreError], str]] = {
    errno.ENOENT: (NotFoundError, ""),
    errno.ENOSPC: _NO_SPACE,
    errno.EDQUOT: _NO_SPACE,
    errno.EFBIG: _NO_SPACE,
    errno.EACCES: _DENIED,
    errno.EPERM: _DENIED,
    errno.EROFS: _DENIED,
    errno.ESTALE: _TRANSIENT,
    errno.ETIMEDOUT: _TRANSIENT,
    errno.EAGAIN: _TRANSIENT,
}


class LocalStore(DraftingStore):
    """A store in a folder on this machine. Each key is the relative path of a file."""

    share_like = "config"
    """If the group may read this key, it may read every new file too. This follows restic."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.connections = options.connections(2)
        options.reject_unknown()
        path = location.address
        if not path or "\0" in path:
            raise LocationError("the location is not a path", "name a folder, such as /srv/backup")
        if path.split("/")[0] == "~" and not os.path.isdir("~"):
            raise LocationError(
                f"{path} starts with a ~ that the shell has not expanded",
                f"write the full path, or $HOME{path[1:]}",
            )
        self.url = path.rstrip("/") or "/"
        self.directory = self._root = path if os.path.isabs(path) else f"{os.getcwd()}/{path}"
        self._making_folders = threading.Lock()

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        path = self._path(key)
        folder = os.path.dirname(path)
        temporary = self._draft_of(path)
        with self._translating("write", key):
            shared = self._is_shared()
            self._make_folders([folder], shared)
            try:
                _write_durably(temporary, data, 0o440 if shared else 0o400)
                if not if_absent:
                    _even_if_read_only(partial(os.rename, temporary), path)
                elif not _link_if_absent(temporary, path):
                    raise ConflictError(f"cannot create {self.url}/{key}: it exists already")
            finally:
                with suppress(OSError):
                    _even_if_read_only(os.unlink, temporary)
            _sync_folder(folder)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        with self._translating("read", key):
            # O_NONBLOCK keeps a FIFO with this name from blocking the call.
            fd = os.open(self._path(key), os.O_RDONLY | os.O_NONBLOCK)
            try:
                size = self._describe(key, os.fstat(fd)).size
                end = size if length is None else min(size, offset + length)
                pieces = []
                while offset < end and (piece := os.pread(fd, end - offset, offset)):
                    pieces.append(piece)
                    offset += len(piece)
                return b"".join(pieces)
            finally:
                os.close(fd)

    def stat(self, key: str) -> ObjectInfo:
        with self._translating("read", key):
            return self._describe(key, os.stat(self._path(key)))

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        folders = [(prefix, os.path.realpath(self._path(prefix)))]
        seen = set()  # Folders may be symlinks to other disks, and so could form a loop.
        while folders:
            folder, real_folder = folders.pop()
            with self._translating("list", folder):
                for name, status in _entries(self._path(folder)):
                    if stat.S_ISREG(status.st_mode):
                        yield self._describe(folder + name, status)
                    elif stat.S_ISDIR(status.st_mode):
                        real = os.path.join(real_folder, name)
                        real = os.path.realpath(real) if os.path.islink(real) else real
                        if real not in seen:
                            seen.add(real)
                            folders.append((f"{folder}{name}/", real))

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with self._translating("delete", key), suppress(FileNotFoundError):
                _even_if_read_only(os.unlink, self._path(key))

    def create(self, folders: Sequence[str]) -> None:
        with self._translating("create", ""):
            self._make_folders([self._root, *map(self._path, folders)], self._is_shared())

    def _path(self, key: str) -> str:
        return os.path.join(self._root, self._inside(key))

    def _is_shared(self) -> bool:
        try:
            return bool(os.stat(self._path(self.share_like)).st_mode & stat.S_IRGRP)
        except OSError:
            return False

    def _make_folders(self, paths: Sequence[str], shared: bool) -> None:
        # The mutex keeps other threads from using a folder whose own entry is not yet synced.
        with self._making_folders:
            changed = set()
            for path in paths:
                for folder in _missing_folders(path):
                    with suppress(FileExistsError):
                        os.mkdir(folder, 0o700)
                        if shared:
                            with suppress(OSError):
                                os.chmod(folder, os.stat(folder).st_mode | 0o770)
                    changed.add(os.path.dirname(folder))
            for folder in changed:
                _sync_folder(folder)

    def _describe(self, key: str, status: os.stat_result) -> ObjectInfo:
        if not stat.S_ISREG(status.st_mode):
            raise NotFoundError(f"cannot read {self.url}/{key}: it is not a file")
        version = f"{status.st_ino}-{status.st_mtime_ns}-{status.st_size}"
        return ObjectInfo(key, status.st_size, status.st_mtime_ns, version)

    @contextmanager
    def _translating(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind, hint = _MEANINGS.get(error.errno, (StoreError, "check the path and the disk"))
            if error.errno == errno.ENOTDIR and verb == "read":
                kind = NotFoundError
            raise kind(f"cannot {verb} {self.url}/{key}: {error.strerror}", hint) from error


def _missing_folders(path: str) -> list[str]:
    """Return the folders on this path that do not exist, outermost first."""
    missing = []
    path = path.rstrip("/")
    while path.strip("/") and not os.path.isdir(path):
        missing.append(path)
        path = os.path.dirname(path)
    return missing[::-1]


def _entries(folder: str) -> Iterator[tuple[str, os.stat_result]]:
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                try:
                    yield entry.name, entry.stat()
                except FileNotFoundError:
                    _refuse_dangling(entry.path)
    except (FileNotFoundError, NotADirectoryError):
        _refuse_dangling(folder.rstrip("/"))


def _refuse_dangling(path: str) -> None:
    if os.path.islink(path) and not os.path.exists(path):
        raise dangling_link(path)


def _write_durably(path: str, data: bytes, mode: int) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        with suppress(OSError):  # Some network file systems have no permission bits.
            os.fchmod(file.fileno(), mode)
        _sync(file.fileno())
        # Nobody reads a large file soon, so free its pages for the next one. macOS lacks the call.
        if len(data) >= _BULKY and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _even_if_read_only(remove: Callable[[str], None], path: str) -> None:
    """Delete or replace a file. A Windows share allows that only if the file is writable."""
    try:
        remove(path)
    except PermissionError as refusal:
        try:
            os.chmod(path, stat.S_IMODE(os.stat(path).st_mode) | stat.S_IWUSR)
        except OSError:
            raise refusal from None
        remove(path)


def _link_if_absent(source: str, path: str) -> bool:
    try:
        os.link(source, path)
    except FileExistsError:
        return False
    except OSError:  # Without hard links, checking first is the best that can be done.
        if os.path.lexists(path):
            return False
        os.rename(source, path)
    return True


def _sync_folder(path: str) -> None:
    try:
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # The folder is writable but not readable.
        os.sync()
        return
    try:
        with suppress(FileNotFoundError):  # That is how some network file systems decline.
            _sync(fd)
    finally:
        os.close(fd)


def _sync(fd: int) -> None:
    # On macOS, `fsync` leaves the data in the drive's cache, where a power failure loses it.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(fd, full_sync)
            return
        except OSError as error:
            if error.errno not in {*_UNSUPPORTED, errno.ENOTTY}:
                raise
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
