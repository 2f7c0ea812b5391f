"""Fixtures that choose between the thin path and the SDK, and that show which one was taken."""

import socketserver
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

import botocore.httpsession
import pytest
import requests.adapters

from cloudrestic_backends import Transport
from cloudrestic_backends.bucket import open_bucket
from cloudrestic_backends.gcs.bucket import GcsBucket
from cloudrestic_backends.gcs.service import GcsService
from cloudrestic_backends.network.thin.client import ThinClient
from cloudrestic_backends.network.thin.handover import Handover
from cloudrestic_backends.s3.bucket import S3Bucket
from cloudrestic_backends.s3.service import S3Service
from tests.support.loopback import listening


def choose_path(monkeypatch, is_thin):
    """Make the stores and buckets that are opened from now on take this path."""
    for kind in (S3Service, S3Bucket, GcsService, GcsBucket):
        monkeypatch.setattr(kind, "_has_thin_path", is_thin)


@pytest.fixture(params=["sdk", "thin"])
def either_path(request, monkeypatch):
    choose_path(monkeypatch, request.param == "thin")
    return request.param


@dataclass
class Paths:
    """The methods of the requests that each path sent, and of the replies that were handed over."""

    thin: list = field(default_factory=list)
    sdk: list = field(default_factory=list)
    handed_over: list = field(default_factory=list)

    def clear(self):
        for each in vars(self).values():
            each.clear()


@pytest.fixture
def paths(monkeypatch):
    paths, exchange, take = Paths(), ThinClient.exchange, Handover.take

    def exchanging(client, method, *arguments):
        if (reply := exchange(client, method, *arguments)) is not None:
            paths.thin.append(method)
        return reply

    def taking(handover, method, **settings):
        paths.handed_over += [method] * (handover._reply is not None)
        return take(handover, method, **settings)

    def recording(send):
        def sending(session, request, *arguments, **settings):
            paths.sdk.append(request.method)
            return send(session, request, *arguments, **settings)

        return sending

    monkeypatch.setattr(ThinClient, "exchange", exchanging)
    monkeypatch.setattr(Handover, "take", taking)
    for kind in (botocore.httpsession.URLLib3Session, requests.adapters.HTTPAdapter):
        monkeypatch.setattr(kind, "send", recording(kind.send))
    return paths


@pytest.fixture
def opened():
    """A function that opens a bucket until the test ends. Its keywords are for the `Transport`."""

    def open(url, options=None, *, is_thin=True, **settings):
        with pytest.MonkeyPatch.context() as patch:
            choose_path(patch, is_thin)
            bucket = open_bucket(url, options or {}, transport := Transport(**settings))
        bucket.traffic = transport.traffic
        stack.callback(bucket.close)
        return bucket

    with ExitStack() as stack:
        yield open


@dataclass
class Pacing:
    """Lets a fixed number of reads be under way, and records what happens to them."""

    most: int = 8
    handed_back: list = field(default_factory=list)
    replies: int = 0
    slowdowns: int = 0

    def room(self):
        return self.most

    def note_reply(self, seconds):
        self.replies += 1

    def slow_down(self):
        self.slowdowns += 1

    def hand_back(self, number):
        self.handed_back.append(number)


CLOSE, STALL = "close", "stall"


@dataclass
class RawServer:
    """A server that answers with any bytes. `answer` gives them, `CLOSE` and `STALL` in a list."""

    endpoint: str = ""
    answer: object = None
    requests: list = field(default_factory=list)
    open_connections: set = field(default_factory=set)
    connections: int = 0


@contextmanager
def running_raw_server():
    server = RawServer()

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            server.connections += 1
            server.open_connections.add(self.connection)
            with suppress(OSError):
                while self.serve():
                    pass
            server.open_connections.discard(self.connection)

        def serve(self):
            request, length = b"", 0
            while not request.endswith(b"\r\n\r\n"):
                if not (line := self.rfile.readline()):
                    return False
                if line.lower().startswith(b"content-length:"):
                    length = int(line.partition(b":")[2])
                request += line
            server.requests.append(request := request + self.rfile.read(length))
            for step in server.answer(request):
                if step == STALL:
                    self.rfile.read(1)
                if step in (CLOSE, STALL):
                    return False
                self.wfile.write(step)
            return True

    with listening(Handler) as address:
        server.endpoint = f"http://{address}"
        yield server


@pytest.fixture
def raw():
    with running_raw_server() as server:
        yield server


def http_reply(status=200, body=b"", *headers, length=None):
    lines = [f"HTTP/1.1 {status} Whatever", *headers, f"Content-Length: {length or len(body)}"]
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + body
