"""Holds the HTTP server and client that the test proxies share."""

import http.client
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from urllib3 import HTTPHeaderDict

_HOP_BY_HOP = {"connection", "expect", "transfer-encoding"}


@dataclass
class Request:
    """An HTTP request. `target` is the path with its query, still percent-encoded."""

    method: str
    target: str
    headers: HTTPHeaderDict = field(default_factory=HTTPHeaderDict)
    body: bytes = b""

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.target.partition("?")[2], keep_blank_values=True))


@dataclass
class Reply:
    """An HTTP response."""

    status: int
    headers: HTTPHeaderDict = field(default_factory=HTTPHeaderDict)
    body: bytes = b""
    has_length: bool = True
    """False sends no Content-Length, and ends the body by closing the connection."""
    breach: str = ""
    """How the request broke a rule, if it did."""


def forward(upstream: str, request: Request) -> Reply:
    """Send a request to `host:port`. Its Host header stays, as it is part of S3's signature."""
    headers = _end_to_end(request.headers.items())
    if request.body or "Content-Length" in headers:
        headers["Content-Length"] = str(len(request.body))
    with closing(http.client.HTTPConnection(upstream, timeout=60)) as connection:
        connection.request(request.method, request.target, request.body or None, dict(headers))
        response = connection.getresponse()
        return Reply(response.status, _end_to_end(response.getheaders()), response.read())


class ProxyHandler(BaseHTTPRequestHandler):
    """The base of a proxy's request handler. A subclass implements `relay`."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self) -> None:
        """Answer the current request."""

    def do_GET(self) -> None:
        self.relay()

    do_HEAD = do_PUT = do_POST = do_DELETE = do_PATCH = do_GET  # noqa: N815

    def receive(self, share: float = 1) -> Request:
        """Return the current request, with this share of its body."""
        body = self.rfile.read(int(int(self.headers["Content-Length"] or 0) * share))
        return Request(self.command, self.path, HTTPHeaderDict(self.headers.items()), body)

    def answer(self, reply: Reply, upstream: str, share: float = 1) -> None:
        """Send a reply and this share of its body. Its headers lead to us, not to `upstream`."""
        headers, address = reply.headers.copy(), self.connection.getsockname()
        if not reply.has_length:
            headers.discard("Content-Length")
            headers["Connection"] = "close"
        elif self.command != "HEAD" or "Content-Length" not in headers:
            headers["Content-Length"] = str(len(reply.body))
        self.send_response_only(reply.status)
        for name, value in headers.items():
            self.send_header(name, value.replace(upstream, f"{address[0]}:{address[1]}"))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body[: int(len(reply.body) * share)])

    def handle(self) -> None:
        with suppress(OSError, http.client.HTTPException):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass


class _Server(ThreadingHTTPServer):
    """A server whose queue has room for all the connections that a client opens at once."""

    request_queue_size = 128


@contextmanager
def listening(handler: type[ProxyHandler]) -> Iterator[str]:
    """Serve on a free port of loopback during a `with` block, and yield `host:port`."""
    with _Server(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def _end_to_end(headers: Iterable[tuple[str, str]]) -> HTTPHeaderDict:
    return HTTPHeaderDict([pair for pair in headers if pair[0].lower() not in _HOP_BY_HOP])
