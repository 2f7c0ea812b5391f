"""Sends pipelined SFTP requests over one connection, and checks every response.

paramiko's SFTP client is not used: its file objects can lose the error of a pipelined write or of a
close, and it has no public way to pipeline single requests.
"""

import errno
import itertools
import stat
from collections import deque
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from paramiko import Message, SFTPAttributes

from cloudrestic_backends.network.pipes import Pipes
from cloudrestic_backends.sftp import packets
from cloudrestic_backends.sftp.packets import (
    NO_ATTRIBUTES,
    Offset,
    Packet,
    Status,
    read_attributes,
    with_mode,
)

_BLOCK = 32 << 10
"""The request size that every server must accept."""
_IN_FLIGHT = 128
_ERRNOS: dict[int, int] = {
    Status.NO_SUCH_FILE: errno.ENOENT,
    Status.PERMISSION_DENIED: errno.EACCES,
    Status.UNSUPPORTED: errno.ENOTSUP,
}
_REFUSALS = (errno.ENOTSUP, errno.EACCES)
"""How a server answers an extension that it advertises, but that its settings forbid."""
_FSYNC, _POSIX_RENAME, _STATVFS = (f"{n}@openssh.com" for n in ("fsync", "posix-rename", "statvfs"))

Request = tuple[Any, ...]
Response = Message | OSError | None
"""A response. None means success without data, or the end of a file."""


class SftpConnection:
    """One SFTP connection, for one thread at a time. It is unusable after a `ConnectionError`."""

    def __init__(self, command: Sequence[str], timeout: float) -> None:
        self._channel = Pipes(command, timeout)
        self._responses: dict[int, Response] = {}
        self._numbers = itertools.count(1)
        try:
            self._extensions = packets.shake_hands(self._channel)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._channel.close()

    def stat(self, path: str) -> SFTPAttributes:
        return read_attributes(self._expect(Packet.STAT, path))

    def is_link(self, path: str) -> bool:
        return stat.S_ISLNK(read_attributes(self._expect(Packet.LSTAT, path)).st_mode or 0)

    def entries(self, path: str) -> list[tuple[str, SFTPAttributes]]:
        found = []
        with self._handle(Packet.OPENDIR, path) as handle:
            while batch := self._ask(Packet.READDIR, handle):
                for _ in range(min(batch.get_int(), len(batch.asbytes()))):
                    name, _ = batch.get_string(), batch.get_string()
                    found.append((name.decode(errors="replace"), read_attributes(batch)))
        return [entry for entry in found if entry[0] not in (".", "..") and "/" not in entry[0]]

    def read(self, path: str, offset: int, length: int | None) -> bytes:
        with self._handle(Packet.OPEN, path, packets.OPEN_READ, *NO_ATTRIBUTES) as handle:
            size = read_attributes(self._expect(Packet.FSTAT, handle)).st_size or 0
            end = size if length is None else min(size, offset + length)
            pieces: dict[int, bytes] = {}
            wanted = [(at, min(_BLOCK, end - at)) for at in range(offset, end, _BLOCK)]
            while wanted:  # A server may send less than was asked for.
                asked, wanted = wanted, []
                responses = self._pipeline((Packet.READ, handle, Offset(a), n) for a, n in asked)
                for (at, count), response in zip(asked, _raising_errors(responses), strict=True):
                    pieces[at] = piece = response.get_string()[:count] if response else b""
                    if not piece:
                        raise OSError(errno.EIO, "the file is shorter than its reported size")
                    if len(piece) < count:
                        wanted.append((at + len(piece), count - len(piece)))
            return b"".join(pieces[at] for at in sorted(pieces))

    def write_new(self, path: str, data: bytes, mode: int) -> None:
        """Create and write a file, and return once the server has all of it.

        The file is also synced to the server's disk, if the server supports that.
        """
        flags = packets.OPEN_WRITE | packets.OPEN_CREATE | packets.OPEN_EXCLUSIVE
        with self._handle(Packet.OPEN, path, flags, *NO_ATTRIBUTES) as handle:
            writes = (
                (Packet.WRITE, handle, Offset(at), data[at : at + _BLOCK])
                for at in range(0, len(data), _BLOCK)
            )
            _raising_errors(self._pipeline(writes))
            _, *synced, status = self._pipeline(
                [
                    (Packet.FSETSTAT, handle, *with_mode(mode)),  # Not every server has modes.
                    *self._if_offered(_FSYNC, handle),
                    (Packet.FSTAT, handle),
                ]
            )
            _raising_errors([response for response in synced if not _is_refusal(response)])
        stored = read_attributes(status) if isinstance(status, Message) else self.stat(path)
        if stored.st_size != len(data):
            raise OSError(errno.EIO, f"the server stored {stored.st_size} of {len(data)} bytes")

    def rename(self, old: str, new: str) -> None:
        """Rename a file. Most servers refuse if the new name exists."""
        self._ask(Packet.RENAME, old, new)

    def replace(self, old: str, new: str) -> bool:
        """Rename a file over another in one step. Return False if the server cannot do that."""
        responses = self._pipeline(self._if_offered(_POSIX_RENAME, old, new))
        if not responses or _is_refusal(responses[0]):
            return False
        _raising_errors(responses)
        return True

    def remove(self, paths: Sequence[str]) -> None:
        """Delete files. Some servers delete a file only if it is writable, as Windows does."""
        if refused := self._try_to_remove(paths):
            self._make_writable(list(refused))
            _raising_errors(list(self._try_to_remove(list(refused)).values()))

    def make_folders(self, paths: Iterable[str], mode: int) -> None:
        """Create the folders in order, and ignore errors.

        SFTP has no code for "already exists", so a real failure shows when the folder is used.
        """
        self._pipeline((Packet.MKDIR, path, *with_mode(mode)) for path in paths)

    def free_bytes(self, path: str) -> int | None:
        """Return the free space on the server, or None if the server does not report it."""
        response = next(iter(self._pipeline(self._if_offered(_STATVFS, path))), None)
        if not isinstance(response, Message):
            return None
        _, fragment, _, _, available = (response.get_int64() for _ in range(5))
        return fragment * available

    def _if_offered(self, extension: str, *fields: packets.Field) -> list[Request]:
        """Return the request for an extension, or none: some servers hang up on an unknown one."""
        return [(Packet.EXTENDED, extension, *fields)] if extension in self._extensions else []

    def _try_to_remove(self, paths: Sequence[str]) -> dict[str, OSError]:
        """Delete files, and return the errors for those that stay."""
        pairs = zip(paths, self._pipeline((Packet.REMOVE, path) for path in paths), strict=True)
        return {path: r for path, r in pairs if isinstance(r, OSError) and r.errno != errno.ENOENT}

    def _make_writable(self, paths: Sequence[str]) -> None:
        found = zip(paths, self._pipeline((Packet.STAT, path) for path in paths), strict=True)
        modes = {path: read_attributes(r).st_mode for path, r in found if isinstance(r, Message)}
        self._pipeline(
            (Packet.SETSTAT, path, *with_mode(stat.S_IMODE(mode or 0o400) | stat.S_IWUSR))
            for path, mode in modes.items()
        )

    @contextmanager
    def _handle(self, *request: Any) -> Iterator[bytes]:
        handle = self._expect(*request).get_binary()
        try:
            yield handle
        except ConnectionError:
            raise
        except OSError:
            self._pipeline([(Packet.CLOSE, handle)])
            raise
        self._ask(Packet.CLOSE, handle)

    def _ask(self, *request: Any) -> Message | None:
        return _raising_errors(self._pipeline([request]))[0]

    def _expect(self, *request: Any) -> Message:
        if (response := self._ask(*request)) is None:
            raise OSError(errno.EIO, "the server's response is empty")
        return response

    def _pipeline(self, requests: Iterable[Request]) -> list[Response]:
        """Send the requests with many in flight, and return their responses in the same order."""
        responses = []
        waiting: deque[int] = deque()
        for request in itertools.chain(requests, [None]):
            while waiting and (request is None or len(waiting) >= _IN_FLIGHT):
                while waiting[0] not in self._responses:
                    self._receive(waiting)
                responses.append(self._responses.pop(waiting.popleft()))
            if request is not None:
                waiting.append(number := next(self._numbers) & 0xFFFF_FFFF)
                packets.send(self._channel, request[0], number, *request[1:])
        return responses

    def _receive(self, waiting: Container[int]) -> None:
        """Receive one response, and keep it if its request is among the `waiting` ones."""
        kind, number, message = packets.receive(self._channel)
        response: Response = message
        if kind == Packet.STATUS:
            code, text = message.get_int(), message.get_string().decode(errors="replace")
            is_fine = code in (Status.OK, Status.EOF)
            response = None if is_fine else OSError(_ERRNOS.get(code, errno.EIO), text[:200])
        if number in waiting:
            self._responses[number] = response


def _is_refusal(response: Response) -> bool:
    return isinstance(response, OSError) and response.errno in _REFUSALS


def _raising_errors(responses: Sequence[Response]) -> list[Message | None]:
    """Return the responses, or raise the first error among them."""
    good = []
    for response in responses:
        if isinstance(response, OSError):
            raise response
        good.append(response)
    return good
