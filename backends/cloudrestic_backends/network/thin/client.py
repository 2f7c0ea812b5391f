"""Sends small HTTP/1.1 requests to one server, over connections that are kept alive."""

import re
import select
import socket
import ssl
from collections import deque
from collections.abc import Mapping
from time import monotonic

from urllib3.exceptions import ConnectTimeoutError

from cloudrestic_backends.network.thin.connecting import Connector, Settings
from cloudrestic_backends.network.thin.replies import Reply, receive

SMALL = 1 << 20
"""The size of the largest object or range for the thin path, which holds a body in memory whole."""
LARGEST_PAGE = 32 << 20
"""The size of the largest page of a listing for the thin path."""

_BLOCK = 128 << 10
_SECONDS_TO_GO_STALE = 1.0
_NAMES = re.compile(r"[-!#-'*+.0-9A-Z^-z|~]*")


class _Connection:
    """An open connection, and the time since which it has been idle."""

    __slots__ = ("idle_since", "link", "poll")

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self.idle_since = 0.0
        watcher = select.poll()
        watcher.register(link, select.POLLIN)
        self.poll = watcher.poll


class ThinClient:
    """A thread-safe client for one origin. It opens as many connections as are needed at once.

    Attributes:
        host: The value of the Host header, which the caller must send.
    """

    def __init__(self, origin: str, settings: Settings, most_idle: int) -> None:
        self._connector = Connector(origin, settings)
        self.host = self._connector.host
        self._idle: deque[_Connection] = deque()
        self._most_idle = most_idle

    def exchange(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | None = None,
        limit: int = SMALL,
    ) -> Reply | None:
        """Send a request that is safe to repeat, and receive a body of at most `limit` bytes.

        Returns None if nothing was sent, because the request has characters that HTTP cannot carry
        or because there is no connection. The SDK then tries, and explains what is wrong.
        """
        if not _is_sendable(target, headers):
            return None
        connector = self._connector
        lines = "\r\n".join(map(": ".join, headers.items()))
        length = "" if body is None else f"content-length: {len(body)}\r\n"
        request = (
            f"{method} {connector.before_target}{target} HTTP/1.1\r\n"
            f"{lines}\r\n{connector.proxy_headers}{length}\r\n"
        ).encode() + (body or b"")
        if connection := self._idle_connection():
            has_rested = monotonic() - connection.idle_since > _SECONDS_TO_GO_STALE
            reply, was_sent = self._try(connection, request, limit, method != "HEAD")
            # The server may have given up an idle connection just as the request left. On one that
            # was busy until now, a request that left and got no answer is a real failure.
            is_dropped = not reply.received and not isinstance(reply.error, TimeoutError)
            if not (is_dropped and (has_rested or not was_sent)):
                return reply
            reply.close()
        try:
            connection = _Connection(connector.connect())
        except TimeoutError:
            return Reply(ConnectTimeoutError(f"the connection to {self.host} timed out"))
        except (OSError, ValueError):
            return None
        return self._try(connection, request, limit, method != "HEAD")[0]

    def close(self) -> None:
        """Close the idle connections, and the others as soon as their requests end."""
        self._most_idle = 0
        while connection := self._pop():
            connection.link.close()

    def _pop(self) -> _Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _idle_connection(self) -> _Connection | None:
        """Return a connection on which nothing has arrived since its last reply, even its end."""
        while (connection := self._pop()) and connection.poll(0):
            connection.link.close()
        return connection

    def _try(
        self, connection: _Connection, request: bytes, limit: int, has_body: bool
    ) -> tuple[Reply, bool]:
        """Return the reply, and whether the whole request was sent."""
        link = connection.link
        try:
            was_sent = _send(link, request)
            reply = receive(link, limit, has_body=has_body)
        except OSError as error:
            link.close()
            return Reply(error), False
        except BaseException:
            link.close()
            raise
        if not reply.status:
            reply.rest = link
        # After the status 416, fake-gcs-server disconnects silently.
        elif reply.keeps_alive and was_sent and reply.status != 416:
            connection.idle_since = monotonic()
            self._idle.append(connection)
            if len(self._idle) > self._most_idle and (surplus := self._pop()):
                surplus.link.close()
        else:
            link.close()
        return reply, was_sent


def _is_sendable(target: str, headers: Mapping[str, str]) -> bool:
    """Return whether no part of a request could end its line early, or be read as another part."""
    text = target + "".join(headers.values())
    has_names = "" not in headers and _NAMES.fullmatch("".join(headers)) is not None
    return has_names and text.isascii() and text.isprintable() and " " not in target


def _send(link: socket.socket, request: bytes) -> bool:
    """Send a request, and return false if the server hung up. It may have answered before that."""
    try:
        # The timeout applies to each call, so a slow upload that makes progress does not fail.
        sent = link.send(request[:_BLOCK])
        while sent < len(request):
            sent += link.send(memoryview(request)[sent : sent + _BLOCK])
    except (ConnectionError, ssl.SSLEOFError, ssl.SSLZeroReturnError):
        return False
    return True
