"""Sends small HTTP/1.1 requests to one server, over connections that are kept alive."""

import re
import select
import socket
import ssl
import threading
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


class Connection:
    """An open connection, and the time since which it has been idle, or 0 if it is new."""

    __slots__ = ("_timeout", "idle_since", "link", "poll")

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self.idle_since = 0.0
        self._timeout = link.gettimeout()
        watcher = select.poll()
        watcher.register(link, select.POLLIN)
        self.poll = watcher.poll

    def set_timeout(self, seconds: float) -> None:
        if seconds != self._timeout:
            self.link.settimeout(seconds)
            self._timeout = seconds


class ThinClient:
    """A thread-safe client for one origin. It opens as many connections as are needed at once.

    Attributes:
        host: The value of the Host header, which the caller must send.
        timeout: How many seconds a request may make no progress.
        turn: The lock that a `Volley` holds while it is not waiting.
    """

    def __init__(self, origin: str, settings: Settings, most_idle: int) -> None:
        self._connector = Connector(origin, settings)
        self.host = self._connector.host
        self._idle: deque[Connection] = deque()
        self._most_idle = most_idle
        self.timeout = settings.timeout
        self.turn = threading.Lock()
        self._openers: set[object] = set()
        self._opens_ahead = True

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
        if (request := self.encode(method, target, headers, body)) is None:
            return None
        if connection := self.idle_connection():
            has_rested = monotonic() - connection.idle_since > _SECONDS_TO_GO_STALE
            reply, was_sent = self._try(connection, request, limit, method != "HEAD")
            # The server may have given up an idle connection just as the request left. On one that
            # was busy until now, a request that left and got no answer is a real failure.
            is_dropped = not reply.received and not isinstance(reply.error, TimeoutError)
            if not (is_dropped and (has_rested or not was_sent)):
                return reply
            reply.close()
        try:
            connection = Connection(self._connector.connect())
        except TimeoutError:
            return Reply(ConnectTimeoutError(f"the connection to {self.host} timed out"))
        except (OSError, ValueError):
            return None
        return self._try(connection, request, limit, method != "HEAD")[0]

    def encode(
        self, method: str, target: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> bytes | None:
        """Return a request's bytes, or None if it has characters that HTTP cannot carry."""
        if not _is_sendable(target, headers):
            return None
        connector = self._connector
        lines = "\r\n".join(map(": ".join, headers.items()))
        length = "" if body is None else f"content-length: {len(body)}\r\n"
        return (
            f"{method} {connector.before_target}{target} HTTP/1.1\r\n"
            f"{lines}\r\n{connector.proxy_headers}{length}\r\n"
        ).encode() + (body or b"")

    def idle_connection(self) -> Connection | None:
        """Return a connection on which nothing has arrived since its last reply, even its end.

        A new one is not tested, since TLS sends session tickets on it.
        """
        while (connection := self._pop()) and connection.idle_since and connection.poll(0):
            connection.link.close()
        return connection

    def open_ahead(self, count: int) -> bool:
        """See that this many new connections are on their way to becoming idle ones.

        Return False if that is of no use, because the last one failed or was not kept alive.
        """
        for _ in range(count - len(self._openers) if self._opens_ahead else 0):
            self._openers.add(token := object())
            threading.Thread(target=self._open, args=[token], daemon=True).start()
        return self._opens_ahead

    def finish(self, connection: Connection, reply: Reply) -> None:
        """Keep a connection after this reply, or close it."""
        if reply.status:
            self._opens_ahead = reply.keeps_alive and self._most_idle > 0
        # After the status 416, fake-gcs-server disconnects silently.
        if reply.keeps_alive and reply.status != 416:
            connection.idle_since = monotonic()
            self.put_back(connection)
        else:
            connection.link.close()

    def put_back(self, connection: Connection) -> None:
        self._idle.append(connection)
        if len(self._idle) > self._most_idle and (surplus := self._pop()):
            surplus.link.close()

    def close(self) -> None:
        """Close the idle connections, and the others as soon as their requests end."""
        self._most_idle, self._opens_ahead = 0, False
        while connection := self._pop():
            connection.link.close()

    def _open(self, token: object) -> None:
        try:
            self.put_back(Connection(self._connector.connect()))
        except (OSError, ValueError):
            self._opens_ahead = False
        finally:
            self._openers.discard(token)

    def _pop(self) -> Connection | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def _try(
        self, connection: Connection, request: bytes, limit: int, has_body: bool
    ) -> tuple[Reply, bool]:
        """Return the reply, and whether the whole request was sent."""
        link = connection.link
        try:
            connection.set_timeout(self.timeout)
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
        else:
            reply.keeps_alive &= was_sent
            self.finish(connection, reply)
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
