"""Runs an HTTP proxy on loopback that injects faults into some of the requests."""

import http.client
import random
import socket
import struct
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

FAULTS = ("500", "503", "reset", "cut body", "stall", "lost reply")
"""The names of the faults that the proxy can inject."""

_HOP_BY_HOP = {"connection", "expect", "transfer-encoding", "content-length"}


class Exchange(NamedTuple):
    """One request that the proxy forwarded to the server.

    Attributes:
        method: The HTTP method.
        path: The path, with its query.
        bytes_sent: The size of the request's body.
        bytes_received: The size of the body of the server's response.
    """

    method: str
    path: str
    bytes_sent: int
    bytes_received: int


@dataclass
class Proxy:
    """The settings and the records of a running `faulty_proxy`. Settings may be changed.

    Attributes:
        upstream: The server's `host:port`.
        share: The share of requests that get a fault, from 0 to 1.
        faults: The faults to inject, from `FAULTS`.
        chance: The random generator that picks the requests.
        address: The proxy's own `host:port`, to which the client should connect.
        counts: How often each fault was injected. "none" counts the other requests.
        seen: The requests that reached the server.
        refuses: A function of method and path. If it returns true, the response is 403.
    """

    upstream: str
    share: float
    faults: Sequence[str]
    chance: random.Random
    address: str = ""
    counts: Counter[str] = field(default_factory=Counter)
    seen: list[Exchange] = field(default_factory=list)
    refuses: Callable[[str, str], bool] = lambda method, path: False

    def draw(self) -> str:
        """Choose and count the fault for the next request, or "none".

        The faults take turns, so that even a short test meets them all.
        """
        is_hit = self.chance.random() < self.share
        fault = min(self.faults, key=self.counts.__getitem__) if is_hit else "none"
        self.counts[fault] += 1
        return fault


class _Handler(BaseHTTPRequestHandler):
    """Forwards each request to the server, or injects a fault."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    proxy: Proxy

    def handle(self) -> None:
        with suppress(OSError, http.client.HTTPException):
            super().handle()

    def relay(self) -> None:
        fault = self.proxy.draw()
        length = int(self.headers["Content-Length"] or 0)
        body = self.rfile.read(length // 2 if fault == "reset" else length)
        if self.proxy.refuses(self.command, self.path):
            self._answer(403, [], b"", "0")
        elif fault in ("500", "503"):
            self._answer(int(fault), [], b"", "0")
        elif fault == "stall":
            self.connection.recv(1)  # Until the client gives up.
        elif fault != "reset":
            self._forward(body, fault)
        if fault not in ("none", "500", "503"):
            self.close_connection = True
            self.connection.setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", fault == "reset", 0)
            )
            self.connection.close()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_PATCH = relay  # noqa: N815

    def log_message(self, format: str, *args: object) -> None:
        pass

    def _forward(self, body: bytes, fault: str) -> None:
        # The Host header stays as it is, since it is part of S3's signature.
        headers = {
            k: v for k, v in self.headers.items() if k.lower() not in ("connection", "expect")
        }
        with closing(http.client.HTTPConnection(self.proxy.upstream, timeout=60)) as upstream:
            upstream.request(self.command, self.path, body or None, headers)
            response = upstream.getresponse()
            data = response.read()
        self.proxy.seen.append(Exchange(self.command, self.path, len(body), len(data)))
        if fault == "lost reply" or (fault == "cut body" and not data):
            return
        passed_on = [
            (name, value.replace(self.proxy.upstream, self.proxy.address))
            for name, value in response.getheaders()
            if name.lower() not in _HOP_BY_HOP
        ]
        length = response.getheader("Content-Length") or str(len(data))
        self._answer(
            response.status,
            passed_on,
            data[: len(data) // 2] if fault == "cut body" else data,
            length,
        )

    def _answer(
        self, status: int, headers: Sequence[tuple[str, str]], body: bytes, length: str
    ) -> None:
        self.send_response_only(status)
        for name, value in (*headers, ("Content-Length", length)):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def faulty_proxy(
    upstream: str, share: float = 0.2, faults: Sequence[str] = FAULTS, seed: int = 0
) -> Iterator[Proxy]:
    """Run a proxy to `upstream` (`host:port`) during a `with` block, and yield its `Proxy`.

    It injects one of `faults` into the given `share` of the requests, chosen at random from `seed`.
    A stall lasts until the client disconnects, so give the client a short timeout.
    """
    proxy = Proxy(upstream, share, faults, random.Random(seed))
    handler = type("Handler", (_Handler,), {"proxy": proxy})
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        proxy.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield proxy
        finally:
            server.shutdown()
