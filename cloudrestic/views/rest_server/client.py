"""Reads and writes one client's socket, and measures how long the client makes the server wait."""

import ipaddress
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_IDLE_SECONDS = 120.0
"""For how long a connection may be silent between requests, or in the middle of a body."""
_HEAD_SECONDS = 30.0
"""The time for the TLS handshake, the headers and the login of a request, all together."""
_SLOWEST_RATE = 512
"""A client that moves this many bytes of a body each second does not fall behind."""
_MOST_AHEAD = 5.0
"""The seconds of silence that a burst of data can make up for in advance."""
_SENT_AT_ONCE = 1 << 20
_TLS_RECORD = 16 << 10
_UNSENT = 128 << 10
_RESET = struct.pack("ii", 1, 0)


class Client:
    """One connection. One thread serves it, and any thread may ask for its `lag` or `drop` it.

    A method that waits raises `OSError` if the time is up or the connection is lost or dropped.
    """

    def __init__(self, sock: socket.socket, host: str) -> None:
        self.address = network_of(host)
        self.is_admitted = False
        """Whether a request is in progress that has passed the login."""
        self.is_dropped = False
        self.login = b""
        """The proof of the last right password on this connection."""
        self.wake = threading.Event()
        """Setting this ends a `pause`."""
        self._socket = sock
        self._closing = threading.Lock()
        self._deadline = time.monotonic() + _HEAD_SECONDS
        # The lag so far, and when the present wait began. Other threads read them as one value.
        self._waited: tuple[float, float | None] = 0.0, None
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # The kernel would queue megabytes, and a slow reader would look like one that stopped.
            if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
                sock.setsockopt(socket.IPPROTO_TCP, option, _UNSENT)

    @property
    def lag(self) -> float:
        """The seconds that the server has waited for the client, less what its data made up for.

        This is 0 while the server is at work, as the client is not the cause of that delay.
        """
        lag, since = self._waited
        return 0.0 if since is None else lag + time.monotonic() - since

    def expect_request(self, *, has_begun: bool) -> None:
        """Start the time limit for the first byte of a request, or for the rest of its head."""
        self.is_admitted = False
        self._deadline = time.monotonic() + (_HEAD_SECONDS if has_begun else _IDLE_SECONDS)

    def admit(self, received: int) -> None:
        """Let the request take any time while its data moves. `received` came with its head."""
        self.is_admitted = True
        self._waited = min(self._waited[0], 0.0), None
        self._credit(received)

    def shake_hands(self) -> None:
        if isinstance(self._socket, ssl.SSLSocket):
            with self._waiting():
                self._socket.do_handshake()

    def receive(self, most: int) -> bytes:
        """Wait for data, and return what has arrived. No data means that the client has left."""
        with self._waiting():
            data = self._socket.recv(most)
        if isinstance(self._socket, ssl.SSLSocket) and most > _TLS_RECORD:
            # TLS returns one record for each call. Handling them singly would halve the speed.
            records = [data]
            self._socket.setblocking(False)
            with suppress(ssl.SSLWantReadError, ssl.SSLWantWriteError):
                while records[-1] and len(records) < most // _TLS_RECORD:
                    records.append(self._socket.recv(_TLS_RECORD))
            data = b"".join(records)
        self._credit(len(data))
        return data

    def send(self, data: bytes | memoryview) -> None:
        view = memoryview(data)
        while view:
            with self._waiting():
                sent = self._socket.send(view[:_SENT_AT_ONCE])
            self._credit(sent)
            view = view[sent:]

    def pause(self, seconds: float) -> None:
        """Wait for `wake`, at most this long. The time counts as lag."""
        with self._waiting():
            self.wake.wait(seconds)
            self.wake.clear()

    def drop(self) -> None:
        """Shut the connection down, so that its thread stops waiting and closes it."""
        with self._closing, suppress(OSError):
            self.is_dropped = True
            self.wake.set()
            if self.is_admitted:  # Otherwise the kernel would keep trying to send half a response.
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
            # The method of a TLS socket would discard state that the other thread is using.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def drain(self) -> None:
        """Discard input for a moment. A close with unread input can destroy the last response."""
        self.is_admitted, self._deadline = False, time.monotonic() + 2
        socket.socket.shutdown(self._socket, socket.SHUT_WR)
        while self.receive(1 << 16):
            pass

    def close(self) -> None:
        with self._closing:
            self._socket.close()

    def _credit(self, count: int) -> None:
        if self.is_admitted:
            self._waited = max(self._waited[0] - count / _SLOWEST_RATE, -_MOST_AHEAD), None

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        lag, since = self._waited[0], time.monotonic()
        seconds = _IDLE_SECONDS if self.is_admitted else self._deadline - since
        if seconds <= 0:
            raise TimeoutError("the client took too long")
        if self.is_dropped:
            raise ConnectionAbortedError("the connection was dropped")
        if self._socket.gettimeout() != seconds:
            self._socket.settimeout(seconds)
        self._waited = lag, since
        try:
            yield
        finally:
            self._waited = lag + time.monotonic() - since, None


def network_of(host: str) -> str:
    """Return the address by which a client is limited. One IPv6 machine can use a whole /64."""
    address = ipaddress.ip_address(host.partition("%")[0])
    if isinstance(address, ipaddress.IPv6Address):
        return str(address.ipv4_mapped or ipaddress.ip_network((address, 64), strict=False))
    return str(address)


def once_a_minute(warn: Callable[[str], None]) -> Callable[[str], None]:
    """Limit a warning that clients can cause, so that they cannot flood the log."""
    quiet_until = 0.0

    def limited(message: str) -> None:
        nonlocal quiet_until
        if (now := time.monotonic()) >= quiet_until:
            quiet_until = now + 60
            warn(message)

    return limited
