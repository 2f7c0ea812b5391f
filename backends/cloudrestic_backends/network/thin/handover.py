"""Hands a reply that the thin path has begun to receive to an SDK, as the answer to its call."""

import http.client
import io
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import urllib3.connection
from urllib3.exceptions import ProtocolError, ReadTimeoutError, SSLError

from cloudrestic_backends.network.thin.replies import Reply


class Handover(threading.local):
    """Holds, for each thread, the reply that the SDK takes in place of sending its next request."""

    _reply: Reply | None = None

    @contextmanager
    def offering(self, reply: Reply | None) -> Iterator[None]:
        """Offer a reply during a `with` block, which makes the same call through the SDK."""
        self._reply = reply
        try:
            yield
        finally:
            if unused := self._reply:
                unused.close()
            self._reply = None

    def take(self, method: str, *, enforce_length: bool = True) -> urllib3.HTTPResponse | None:
        """Return the offered reply as urllib3 would have, or raise what it would have raised."""
        reply, self._reply = self._reply, None
        if reply is None:
            return None
        replay = _Replay(reply)
        connection = urllib3.connection.HTTPConnection("replay")
        connection.sock = _Socket(replay)
        try:
            connection.request(
                method,
                "/",
                preload_content=False,
                decode_content=False,
                enforce_content_length=enforce_length,
            )
            return connection.getresponse()
        except BaseException as error:
            replay.close()
            if isinstance(error, OSError | http.client.HTTPException):
                raise _as_urllib3_error(error) from error
            raise


class _Socket:
    """Stands in for a socket on which the request has been sent already."""

    def __init__(self, replay: io.RawIOBase) -> None:
        self._replay = replay

    def makefile(self, mode: str) -> io.BufferedIOBase:
        return io.BufferedReader(self._replay)

    def _ignore(self, *arguments: object) -> None:
        pass

    sendall = settimeout = close = _ignore


class _Replay(io.RawIOBase):
    """Gives the bytes of a reply that were received, and then the failure or the rest."""

    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._received = io.BytesIO(b"".join(reply.received))

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if size := self._received.readinto(buffer):
            return size
        if self._reply.error:
            raise self._reply.error
        return self._reply.rest.recv_into(buffer) if self._reply.rest else 0

    def close(self) -> None:
        self._reply.close()
        super().close()


def _as_urllib3_error(error: Exception) -> Exception:
    if isinstance(error, TimeoutError):
        return ReadTimeoutError(cast(Any, "the server"), "", "Read timed out.")
    if isinstance(error, ssl.SSLError):
        return SSLError(error)
    return ProtocolError("Connection aborted.", error)
