"""An S3 server on loopback that costs almost no processor time, so that the client is measured.

It keeps objects in memory files, moves their bytes inside the kernel, and verifies nothing. It can
seem far away, and it records every request. It knows only what the benchmarks' clients ask.
"""

import base64
import fcntl
import os
import socket
import socketserver
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit
from xml.sax.saxutils import escape

BUCKET = "benchmark"

_STEP = 512 << 10
_MODIFIED = "2020-01-01T00:00:00.000Z", "Wed, 01 Jan 2020 00:00:00 GMT"


class _Object:
    """A stored object. Its memory is freed when no request uses it any more."""

    def __init__(self, md5: str = "") -> None:
        self.fd = os.memfd_create("object")
        weakref.finalize(self, os.close, self.fd)
        self.tag = (base64.b64decode(md5) or os.urandom(16)).hex()

    @property
    def size(self) -> int:
        return os.fstat(self.fd).st_size


class LightS3(socketserver.ThreadingTCPServer):
    """The server, with one bucket. `latency` is a round trip, and `rate` is for each connection."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, latency: float, rate: float) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.latency, self.rate = latency, rate
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.objects: dict[str, _Object] = {}
        self.requests: list[str] = []

    def url(self, prefix: str) -> str:
        return f"s3:{self.endpoint}/{BUCKET}/{prefix}"

    def upload(self, folder: Path, prefix: str) -> None:
        for path in filter(Path.is_file, folder.rglob("*")):
            self.objects[f"{prefix}/{path.relative_to(folder)}"] = stored = _Object()
            os.write(stored.fd, path.read_bytes())

    @property
    def size(self) -> int:
        return sum(stored.size for stored in self.objects.values())


@contextmanager
def running(latency: float = 0.0, rate: float = float("inf")) -> Iterator[LightS3]:
    with LightS3(latency, rate) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
            server.objects.clear()


class _Connection(socketserver.BaseRequestHandler):
    """One client connection. It waits a round trip when it opens, and before each response."""

    server: LightS3
    request: socket.socket

    def handle(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._outlet, self._inlet = os.pipe()
        fcntl.fcntl(self._inlet, fcntl.F_SETPIPE_SZ, _STEP)
        self._free_at = 0.0
        time.sleep(self.server.latency)
        with suppress(ConnectionError):
            while head := self._read_until(b"\r\n\r\n"):
                first, *lines = head.splitlines()
                fields = (line.partition(":") for line in lines)
                headers = {name.lower(): value.strip() for name, _, value in fields}
                self._serve(*first.split()[:2], headers=headers)
        os.close(self._outlet)
        os.close(self._inlet)

    def _serve(self, method: str, target: str, *, headers: dict[str, str]) -> None:
        self.server.requests.append(f"{method} {target}")
        url, objects = urlsplit(target), self.server.objects
        key = unquote(url.path).removeprefix(f"/{BUCKET}").removeprefix("/")
        query = {name: values[0] for name, values in parse_qs(url.query, True).items()}
        if "expect" in headers:
            time.sleep(self.server.latency)
            self.request.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = self._receive(headers) if method in ("PUT", "POST") else None
        time.sleep(self.server.latency)
        if method == "POST" or (key and query.keys() - {"x-id"}):
            self._reply(501, "<Error><Code>NotImplemented</Code></Error>")
        elif not key:
            self._reply(200, self._describe_bucket(query) if method == "GET" else "")
        elif body:
            objects[key] = body
            self._reply(200, headers=f'ETag: "{body.tag}"\r\n')
        elif method == "DELETE":
            objects.pop(key, None)
            self._reply(204)
        elif stored := objects.get(key):
            self._send(stored, headers.get("range"), with_body=method == "GET")
        else:
            self._reply(404, "<Error><Code>NoSuchKey</Code></Error>" * (method == "GET"))

    def _describe_bucket(self, query: dict[str, str]) -> str:
        if "location" in query:
            return "<LocationConstraint>us-east-1</LocationConstraint>"
        prefix, listed = query.get("prefix", ""), {}
        for key, stored in sorted(self.server.objects.copy().items()):
            folder, slash, _ = key.removeprefix(prefix).partition(query.get("delimiter") or "\0")
            if key.startswith(prefix) and slash:
                listed[folder] = (
                    f"<CommonPrefixes><Prefix>{prefix}{folder}/</Prefix></CommonPrefixes>"
                )
            elif key.startswith(prefix):
                listed[key] = (
                    f"<Contents><Key>{escape(key)}</Key><LastModified>{_MODIFIED[0]}</LastModified>"
                    f'<ETag>"{stored.tag}"</ETag><Size>{stored.size}</Size></Contents>'
                )
        items = "".join(listed.values())
        return f"<ListBucketResult><IsTruncated>false</IsTruncated>{items}</ListBucketResult>"

    def _receive(self, headers: dict[str, str]) -> _Object:
        stored = _Object(headers.get("content-md5", ""))

        def store(size: int) -> int:
            count = rest = os.splice(self.request.fileno(), self._inlet, size)
            while rest:
                rest -= os.splice(self._outlet, stored.fd, rest)
            return count

        if not headers.get("x-amz-content-sha256", "").startswith("STREAMING"):
            self._move(store, int(headers.get("content-length", 0)))
            return stored
        while size := int(self._read_until(b"\r\n").partition(";")[0], 16):  # aws-chunked
            self._move(store, size)
            self._read_until(b"\r\n")
        while self._read_until(b"\r\n").strip():
            pass
        return stored

    def _send(self, stored: _Object, wanted: str | None, *, with_body: bool) -> None:
        first, _, last = (wanted or "bytes=0-").removeprefix("bytes=").partition("-")
        start, end = int(first), min(int(last or stored.size) + 1, stored.size)
        if wanted and start >= end:
            self._reply(416, "<Error><Code>InvalidRange</Code></Error>")
            return
        headers = f'ETag: "{stored.tag}"\r\nLast-Modified: {_MODIFIED[1]}\r\n'
        headers += f"Content-Range: bytes {start}-{end - 1}/{stored.size}\r\n" * bool(wanted)
        self._reply(206 if wanted else 200, headers=headers, length=end - start)

        def send(size: int) -> int:
            nonlocal start
            start += (count := os.sendfile(self.request.fileno(), stored.fd, start, size))
            return count

        self._move(send, (end - start) * with_body)

    def _move(self, move: Callable[[int], int], size: int) -> None:
        """Move bytes at the limited rate. It sleeps seldom, as that costs processor time too."""
        step_time = _STEP / self.server.rate
        while size:
            if not (count := move(min(size, _STEP))):
                raise ConnectionError
            size, now = size - count, time.monotonic()
            self._free_at = max(self._free_at, now - step_time) + count / self.server.rate
            if self._free_at > now + step_time / 2:
                time.sleep(self._free_at - now)

    def _read_until(self, end: bytes) -> str:
        """Read up to a delimiter and nothing beyond it. Return "" if the client has gone."""
        text = b""
        while not text.endswith(end):
            if not (seen := self.request.recv(4096, socket.MSG_PEEK)):
                return ""
            before, found, _ = (text + seen).partition(end)
            text += self.request.recv(len(before + found) - len(text))
        return text.decode()

    def _reply(self, status: int, body: str = "", headers: str = "", length: int = 0) -> None:
        head = f"HTTP/1.1 {status} -\r\n{headers}Content-Length: {length or len(body)}\r\n\r\n"
        self.request.sendall((head + body).encode())
