"""A bare S3 server on loopback that misbehaves on request, as real providers do."""

from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from tests.support.loopback import serving


@dataclass
class Request:
    method: str
    key: str
    query: dict
    headers: object
    body: bytes


@dataclass
class Reply:
    status: int = 200
    body: bytes = b""
    headers: tuple = ()
    cut_at: int | None = None
    stalls: bool = False
    """Whether the connection then stays open until the client hangs up."""


HANG_UP = Reply(0)


def refusal(status, code):
    return Reply(status, f"<Error><Code>{code}</Code><Message>No.</Message></Error>".encode())


def page(keys, token=None, truncated=None, size_of=lambda key: 1):
    items = "".join(f"<Contents><Key>{k}</Key><Size>{size_of(k)}</Size></Contents>" for k in keys)
    more = str(bool(token) if truncated is None else truncated).lower()
    token = f"<NextContinuationToken>{token}</NextContinuationToken>" if token else ""
    body = f"<ListBucketResult><IsTruncated>{more}</IsTruncated>{token}{items}</ListBucketResult>"
    return Reply(body=body.encode())


class MockS3:
    """An S3 server that stores request bodies unchanged, so chunk framing shows in the object."""

    def __init__(self):
        self.objects = {}
        self.parts = {}
        self.requests = []
        self.intercept = lambda request: None
        self.endpoint = ""

    @property
    def url(self):
        return f"s3:{self.endpoint}/bucket"

    def sent(self, method):
        return [request for request in self.requests if request.method == method]

    def answer(self, request):
        if "uploads" in request.query or "uploadId" in request.query:
            return self._multipart(request)
        if not request.key:
            objects, prefix = self.objects.copy(), request.query.get("prefix", "")
            keys = (key for key in objects if key.startswith(prefix))
            return page(keys, size_of=lambda key: len(objects[key]))
        if request.method == "PUT":
            if request.headers["If-None-Match"] and request.key in self.objects:
                return refusal(412, "PreconditionFailed")
            self.objects[request.key] = request.body
            return Reply()
        if request.method == "DELETE":
            self.objects.pop(request.key, None)
            return Reply(204)
        if request.key not in self.objects:
            return refusal(404, "NoSuchKey")
        data = self.objects[request.key]
        if not request.headers["Range"]:
            return Reply(body=data)
        first, last = request.headers["Range"].removeprefix("bytes=").split("-")
        if not (piece := data[int(first) : int(last or len(data)) + 1]):
            return refusal(416, "InvalidRange")
        where = f"bytes {first}-{int(first) + len(piece) - 1}/{len(data)}"
        return Reply(206, piece, (("Content-Range", where),))

    def _multipart(self, request):
        if "uploads" in request.query:
            self.parts[request.key] = {}
            return Reply(body=b"<Result><UploadId>1</UploadId></Result>")
        if request.key not in self.parts:
            return refusal(404, "NoSuchUpload")
        if request.method == "PUT":
            self.parts[request.key][int(request.query["partNumber"])] = request.body
            return Reply(headers=(("ETag", '"part"'),))
        parts = self.parts.pop(request.key)
        if request.method == "POST":
            self.objects[request.key] = b"".join(parts[number] for number in sorted(parts))
        return Reply(body=b"<Result><ETag>whole</ETag></Result>")


@contextmanager
def running_mock_s3(tls=None):
    mock = MockS3()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def serve(self):
            url = urlsplit(self.path)
            key = unquote(url.path).removeprefix("/bucket").lstrip("/")
            query = dict(parse_qsl(url.query, keep_blank_values=True))
            body = self.rfile.read(int(self.headers["Content-Length"] or 0))
            request = Request(self.command, key, query, self.headers, body)
            mock.requests.append(request)
            reply = mock.intercept(request) or mock.answer(request)
            self.close_connection = reply is HANG_UP or reply.cut_at is not None
            if reply is not HANG_UP:
                self.send_response(reply.status)
                for header in (*reply.headers, ("Content-Length", len(reply.body))):
                    self.send_header(*header)
                self.end_headers()
                if self.command != "HEAD":
                    self.wfile.write(reply.body[: reply.cut_at])
                if reply.stalls:
                    self.rfile.read(1)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = serve  # noqa: N815

        def handle(self):
            with suppress(OSError):  # A client may hang up on an answer that it does not like.
                super().handle()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        mock.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        with serving(server):
            yield mock
