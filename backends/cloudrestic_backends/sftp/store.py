"""Implements the store on an SFTP server. It connects on demand and replaces broken connections."""

import errno
import posixpath
import re
import stat
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from paramiko import SFTPAttributes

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
from cloudrestic_backends.sftp.address import parse_address
from cloudrestic_backends.sftp.connection import SftpConnection

_MAX_DEPTH = 16
_PERMANENT_FAILURE = re.compile(
    "Permission denied|Host key verification failed|authentication failures|Bad configuration"
    "|subsystem request failed|does not speak SFTP|usage: ssh"
)


class SftpStore(DraftingStore):
    """A store in a folder on an SFTP server, with a pool of ssh connections."""

    def __init__(self, location: Location) -> None:
        address = parse_address(location.address)
        self.url = f"sftp:{location.address}".rstrip("/")
        options = Options(location)
        self.connections = options.connections(5)
        command, arguments = options.words("command"), options.words("args")
        options.reject_unknown()
        if command and arguments:
            raise LocationError("sftp.command and sftp.args cannot be used together", "keep one")
        self._command = command or address.ssh_command(arguments or [])
        self._root = address.path
        self._timeout = location.transport.stuck_timeout
        self._idle: list[SftpConnection] = []
        self._slots = threading.Semaphore(self.connections)
        self._connecting = threading.Lock()  # So that ssh's prompts come one at a time.
        self._is_shared: bool | None = None
        self._leftovers: list[str] = []
        """Temporary files that were left when a connection broke. Later writes delete them."""

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        path = self._path(key)
        temporary = self._draft_of(path)
        with self._session("write", key) as session:
            try:
                self._write(session, temporary, data)
                # On some servers a plain rename replaces the target, though the protocol forbids
                # it.
                if if_absent and _exists(session, path):
                    raise FileExistsError
                if if_absent:
                    session.rename(temporary, path)
                elif not session.replace(temporary, path):
                    self._replace_in_steps(session, temporary, path, data)
            except ConnectionError:
                self._leftovers.append(temporary)
                raise
            except OSError as error:
                # The protocol has one code for a full disk, an existing name and much else.
                free = session.free_bytes(posixpath.dirname(path))
                with suppress(PermissionError):
                    session.remove([temporary])
                if if_absent and _exists(session, path):
                    raise ConflictError(f"cannot create {self.url}/{key}: it exists") from error
                if error.errno == errno.EIO and free is not None and free < len(data) + 65536:
                    raise OSError(errno.ENOSPC, "the server's disk is full") from error
                raise

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        with self._session("read", key) as session:
            return session.read(self._path(key), offset, length)

    def stat(self, key: str) -> ObjectInfo:
        with self._session("read", key) as session:
            return _describe(key, session.stat(self._path(key)))

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        folders = [prefix]
        with ThreadPoolExecutor(self.connections, "cloudrestic-list") as pool:
            for _ in range(_MAX_DEPTH):
                listings, folders = pool.map(self._entries, folders), []
                for key, attributes in (entry for listing in listings for entry in listing):
                    if stat.S_ISDIR(attributes.st_mode or 0):
                        folders.append(f"{key}/")
                    elif stat.S_IFMT(attributes.st_mode or 0) in (0, stat.S_IFREG):
                        yield _describe(key, attributes)
        if folders:
            raise StoreError(f"cannot list {self.url}/{prefix}: its folders are nested too deeply")

    def delete(self, keys: Sequence[str]) -> None:
        with self._session("delete", keys[0] if len(keys) == 1 else "") as session:
            session.remove([self._path(key) for key in keys])

    def create(self, folders: Sequence[str]) -> None:
        with self._session("create", "") as session:
            self._make_folders(session, [self._root, *map(self._path, folders)])
            if not _exists(session, self._root):
                raise PermissionError(errno.EACCES, "the folder cannot be created")

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _path(self, key: str) -> str:
        return posixpath.join(self._root, self._inside(key)).rstrip("/") or "/"

    def _entries(self, folder: str) -> Sequence[tuple[str, SFTPAttributes]]:
        with suppress(NotFoundError), self._session("list", folder) as session:
            entries = []
            for name, attributes in session.entries(self._path(folder)):
                key, is_link = folder + name, stat.S_ISLNK(attributes.st_mode or 0)
                try:
                    entries.append((key, session.stat(self._path(key)) if is_link else attributes))
                except FileNotFoundError:
                    raise dangling_link(f"{self.url}/{key}") from None
            return entries
        with suppress(NotFoundError), self._session("list", folder) as session:
            if session.is_link(self._path(folder)):
                raise dangling_link(f"{self.url}/{folder}")
        return []

    def _write(self, session: SftpConnection, path: str, data: bytes) -> None:
        with suppress(IndexError, PermissionError):
            session.remove([self._leftovers.pop()])
        mode = 0o440 if self._group_may_read(session) else 0o400
        try:
            session.write_new(path, data, mode)
        except FileNotFoundError:
            self._make_folders(session, [posixpath.dirname(path)])
            try:
                session.write_new(path, data, mode)
            except FileNotFoundError:
                raise PermissionError(errno.EACCES, "its folder cannot be created") from None

    def _replace_in_steps(
        self, session: SftpConnection, temporary: str, path: str, data: bytes
    ) -> None:
        """Give a file its name on a server whose rename does not replace.

        An existing file with other content is moved aside, and deleted only when the new one is in
        its place.
        """
        try:
            return session.rename(temporary, path)
        except OSError as error:
            if isinstance(error, ConnectionError) or not _exists(session, path):
                raise
        surplus = temporary
        if session.read(path, 0, len(data) + 1) != data:
            session.rename(path, surplus := self._draft_of(path))
            try:
                session.rename(temporary, path)
            except OSError:
                session.rename(surplus, path)
                raise
        return session.remove([surplus])

    def _make_folders(self, session: SftpConnection, paths: Sequence[str]) -> None:
        levels: dict[int, dict[str, None]] = {}
        for path in paths:
            names = path.split("/")
            for depth in range(1, len(names) + 1):
                levels.setdefault(depth, {})["/".join(names[:depth]) or "/"] = None
        for level in levels.values():
            session.make_folders(level, 0o770 if self._group_may_read(session) else 0o700)

    def _group_may_read(self, session: SftpConnection) -> bool:
        """Return whether the group may read `config`, and so every new file, as in restic."""
        if self._is_shared is None:
            mode = 0
            with suppress(FileNotFoundError, PermissionError):
                mode = session.stat(self._path("config")).st_mode or 0
            self._is_shared = bool(mode & stat.S_IRGRP)
        return self._is_shared

    @contextmanager
    def _session(self, verb: str, key: str) -> Iterator[SftpConnection]:
        """Lend a connection from the pool, and translate exceptions into store errors."""
        session = None
        with self._slots:
            try:
                session = self._take()
                yield session
            except ConnectionError as error:
                if session:
                    session.close()
                    self.close()  # The idle connections are probably broken too.
                elif _PERMANENT_FAILURE.search(str(error)):
                    raise DeniedError(
                        f"cannot connect to {self.url}: {error}",
                        "check that `sftp HOST` can log in with an ssh key",
                    ) from error
                session = None
                raise _translate(error, f"{verb} {self.url}/{key}") from error
            except OSError as error:
                raise _translate(error, f"{verb} {self.url}/{key}") from error
            finally:
                if session:
                    self._idle.append(session)

    def _take(self) -> SftpConnection:
        with suppress(IndexError):
            return self._idle.pop()
        with self._connecting:
            with suppress(IndexError):
                return self._idle.pop()
            return SftpConnection(self._command, self._timeout)


def _exists(session: SftpConnection, path: str) -> bool:
    try:
        session.stat(path)
    except FileNotFoundError:
        return False
    return True


def _describe(key: str, attributes: SFTPAttributes) -> ObjectInfo:
    size, seconds = attributes.st_size or 0, int(attributes.st_mtime or 0)
    return ObjectInfo(key, size, seconds * 10**9, f"{seconds}-{size}")


def _translate(error: OSError, action: str) -> StoreError:
    message = f"cannot {action.rstrip('/')}: {error.strerror or error}"
    if isinstance(error, ConnectionError):
        return TransientError(message, "check the host and the network, then try again")
    if isinstance(error, FileNotFoundError):
        return NotFoundError(message)
    if isinstance(error, PermissionError):
        return DeniedError(message, "check the path and its permissions on the server")
    if error.errno == errno.ENOSPC:
        return NoSpaceError(message, "free some space there, then run the command again")
    return StoreError(message, "check the server's log, its disk and your quota")
