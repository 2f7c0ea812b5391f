"""Sends pipelined SFTP requests over one connection, and checks every response.

paramiko's file objects can lose the error of a pipelined write or of a close, so this module sends
single requests instead.
"""

import errno
import itertools
import stat
import struct
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from paramiko import Message, SFTPAttributes, SFTPClient, SFTPError, SSHException
from paramiko import sftp as wire

from cloudrestic_backends.network.pipes import Pipes

_BLOCK = 32 << 10
"""The request size that every server must accept."""
_IN_FLIGHT = 128
_ERRNOS = {
    wire.SFTP_NO_SUCH_FILE: errno.ENOENT,
    wire.SFTP_PERMISSION_DENIED: errno.EACCES,
    wire.SFTP_OP_UNSUPPORTED: errno.ENOTSUP,
}

Request = tuple[Any, ...]
Answer = Message | OSError | None
"""A response. None means success without data, or the end of a file."""


class _Channel(Pipes):
    """The pipes of ssh, in the form of a paramiko channel."""

    def get_name(self) -> str:
        return "ssh"


class SftpConnection:
    """One SFTP connection, for one thread at a time. It is unusable after a `ConnectionError`."""

    def __init__(self, command: Sequence[str], timeout: float) -> None:
        self._channel = _Channel(command, timeout)
        self._answers: dict[int, Answer] = {}
        try:
            with _garbage_as_broken_connection():
                self._client: Any = SFTPClient(self._channel)  # type: ignore[arg-type]
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._channel.close()

    def stat(self, path: str) -> SFTPAttributes:
        return _attributes(self._expect(wire.CMD_STAT, path))

    def is_link(self, path: str) -> bool:
        return stat.S_ISLNK(_attributes(self._expect(wire.CMD_LSTAT, path)).st_mode or 0)

    def entries(self, path: str) -> list[tuple[str, SFTPAttributes]]:
        found = []
        with self._handle(wire.CMD_OPENDIR, path) as handle:
            while batch := self._ask(wire.CMD_READDIR, handle):
                for _ in range(min(batch.get_int(), len(batch.asbytes()))):
                    name, _ = batch.get_string(), batch.get_string()
                    found.append((name.decode(errors="replace"), _attributes(batch)))
        return [entry for entry in found if entry[0] not in (".", "..") and "/" not in entry[0]]

    def read(self, path: str, offset: int, length: int | None) -> bytes:
        with self._handle(wire.CMD_OPEN, path, wire.SFTP_FLAG_READ, SFTPAttributes()) as handle:
            size = _attributes(self._expect(wire.CMD_FSTAT, handle)).st_size or 0
            end = size if length is None else min(size, offset + length)
            pieces: dict[int, bytes] = {}
            wanted = [(at, min(_BLOCK, end - at)) for at in range(offset, end, _BLOCK)]
            while wanted:  # A server may send less than was asked for.
                asked, wanted = wanted, []
                answers = self._pipeline(
                    (wire.CMD_READ, handle, wire.int64(a), n) for a, n in asked
                )
                for (at, count), answer in zip(asked, _all_good(answers), strict=True):
                    pieces[at] = piece = answer.get_string()[:count] if answer else b""
                    if not piece:
                        raise OSError(errno.EIO, "the file is shorter than its reported size")
                    if len(piece) < count:
                        wanted.append((at + len(piece), count - len(piece)))
            return b"".join(pieces[at] for at in sorted(pieces))

    def write_new(self, path: str, data: bytes, mode: int) -> None:
        """Create and write a file, and return once the server has all of it.

        The file is also synced to the server's disk, if the server supports that.
        """
        flags = wire.SFTP_FLAG_WRITE | wire.SFTP_FLAG_CREATE | wire.SFTP_FLAG_EXCL
        with self._handle(wire.CMD_OPEN, path, flags, SFTPAttributes()) as handle:
            writes = (
                (wire.CMD_WRITE, handle, wire.int64(at), data[at : at + _BLOCK])
                for at in range(0, len(data), _BLOCK)
            )
            _all_good(self._pipeline(writes))
            _, synced, status = self._pipeline(
                [
                    (wire.CMD_FSETSTAT, handle, _with_mode(mode)),  # Not every server has modes.
                    (wire.CMD_EXTENDED, "fsync@openssh.com", handle),
                    (wire.CMD_FSTAT, handle),
                ]
            )
            if isinstance(synced, OSError) and synced.errno != errno.ENOTSUP:
                raise synced
        stored = _attributes(status) if isinstance(status, Message) else self.stat(path)
        if stored.st_size != len(data):
            raise OSError(errno.EIO, f"the server stored {stored.st_size} of {len(data)} bytes")

    def rename(self, old: str, new: str, *, replace: bool) -> None:
        if replace:
            try:
                self._ask(wire.CMD_EXTENDED, "posix-rename@openssh.com", old, new)
                return
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
        self._ask(wire.CMD_RENAME, old, new)

    def remove(self, paths: Iterable[str]) -> None:
        answers = self._pipeline((wire.CMD_REMOVE, path) for path in paths)
        _all_good([answer for answer in answers if not isinstance(answer, FileNotFoundError)])

    def make_folders(self, paths: Iterable[str], mode: int) -> None:
        """Create the folders in order, and ignore errors.

        SFTP has no code for "already exists", so a real failure shows when the folder is used.
        """
        self._pipeline((wire.CMD_MKDIR, path, _with_mode(mode)) for path in paths)

    def free_bytes(self, path: str) -> int | None:
        """Return the free space on the server, or None if the server does not report it."""
        (answer,) = self._pipeline([(wire.CMD_EXTENDED, "statvfs@openssh.com", path)])
        if not isinstance(answer, Message):
            return None
        _, fragment, _, _, available = (answer.get_int64() for _ in range(5))
        return fragment * available

    @contextmanager
    def _handle(self, *request: Any) -> Iterator[bytes]:
        handle = self._expect(*request).get_binary()
        try:
            yield handle
        except ConnectionError:
            raise
        except OSError:
            self._pipeline([(wire.CMD_CLOSE, handle)])
            raise
        self._ask(wire.CMD_CLOSE, handle)

    def _ask(self, *request: Any) -> Message | None:
        return _all_good(self._pipeline([request]))[0]

    def _expect(self, *request: Any) -> Message:
        if (answer := self._ask(*request)) is None:
            raise OSError(errno.EIO, "the server's response is empty")
        return answer

    def _pipeline(self, requests: Iterable[Request]) -> list[Answer]:
        """Send the requests with many in flight, and return their responses in the same order."""
        answers = []
        waiting: deque[int] = deque()
        with _garbage_as_broken_connection():
            for request in itertools.chain(requests, [None]):
                while waiting and (request is None or len(waiting) >= _IN_FLIGHT):
                    while waiting[0] not in self._answers:
                        self._client._read_response()
                    answers.append(self._answers.pop(waiting.popleft()))
                if request is not None:
                    waiting.append(self._client._async_request(self, *request))
        return answers

    def _async_response(self, kind: int, message: Message, number: int) -> None:
        """Record a response. paramiko calls this method."""
        answer: Answer = message
        if kind == wire.CMD_STATUS:
            code, text = message.get_int(), message.get_string().decode(errors="replace")
            is_fine = code in (wire.SFTP_OK, wire.SFTP_EOF)
            answer = None if is_fine else OSError(_ERRNOS.get(code, errno.EIO), text[:200])
        self._answers[number] = answer


def _all_good(answers: Sequence[Answer]) -> list[Message | None]:
    """Return the responses, or raise the first error among them."""
    good = []
    for answer in answers:
        if isinstance(answer, OSError):
            raise answer
        good.append(answer)
    return good


def _attributes(message: Message) -> SFTPAttributes:
    with suppress(UnicodeError, struct.error):
        attributes: SFTPAttributes = SFTPAttributes._from_msg(message)  # type: ignore[attr-defined]
        return attributes
    raise OSError(errno.EIO, "the server's response is malformed")


def _with_mode(mode: int) -> SFTPAttributes:
    attributes = SFTPAttributes()
    attributes.st_mode = mode
    return attributes


@contextmanager
def _garbage_as_broken_connection() -> Iterator[None]:
    try:
        yield
    except (SFTPError, SSHException, EOFError, struct.error) as error:
        raise ConnectionError(f"the other end does not speak SFTP: {error}") from error
