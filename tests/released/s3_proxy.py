"""An HTTP proxy that makes a new bucket on moto look like the one that a release saw.

A checkpoint holds the endpoint, the bucket's name, the objects' times and the IDs of uploads. The
proxy keeps these constant. It sends every request to moto, whichever address the client asked for.
"""

import http.client
import re
import threading
import time
import uuid
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

ENDPOINT = "http://127.0.0.1:9"
BUCKET = "released"
SLOW_KEY = "slow/large"
"""All ranges of this object but the first come late, so that a short time limit is missed."""

_LISTED_TIME = b"<LastModified>2024-01-02T03:04:05.000Z</LastModified>"
_HEADER_TIME = "Tue, 02 Jan 2024 03:04:05 GMT"


class Request(NamedTuple):
    method: str
    key: str
    query: dict
    headers: dict


class Bucket:
    """The methods reach moto directly, so `requests` has only those of cloudrestic."""

    def __init__(self, client):
        self.client, self.name = client, uuid.uuid4().hex
        self.requests = []
        self.upload_ids = {}
        """From the ID in a checkpoint to the ID that moto has given to the same upload."""
        self.environment = {}
        """The variables that send a client through the proxy."""
        client.create_bucket(Bucket=self.name)

    def fill(self, prefix, objects):
        for key, (data, content_type, metadata) in objects.items():
            details = {"Body": data, "ContentType": content_type, "Metadata": metadata}
            self.client.put_object(Bucket=self.name, Key=f"{prefix}/{key}", **details)

    def read(self, prefix):
        found = {}
        listing = self.client.list_objects_v2(Bucket=self.name, Prefix=f"{prefix}/")
        for item in listing.get("Contents", []):
            got = self.client.get_object(Bucket=self.name, Key=item["Key"])
            key = item["Key"].removeprefix(f"{prefix}/")
            found[key] = got["Body"].read(), got["ContentType"], got["Metadata"]
        return found

    def sent(self, method, prefix):
        """Return the requests for objects, with their keys relative to the prefix."""
        return [
            request._replace(key=request.key.removeprefix(f"{prefix}/"))
            for request in self.requests
            if request.method == method and request.key.startswith(f"{prefix}/")
        ]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        bucket, url = self.server.bucket, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, query = url.path.replace(f"/{BUCKET}", f"/{bucket.name}", 1), url.query
        headers = {k.lower(): v for k, v in self.headers.items() if k.lower() != "expect"}
        key = unquote(url.path).removeprefix(f"/{BUCKET}").removeprefix("/")
        request = Request(self.command, key, dict(parse_qsl(query, True)), headers)
        bucket.requests.append(request)
        if key == SLOW_KEY and not headers.get("range", "bytes=0-").startswith("bytes=0-"):
            time.sleep(0.3)
        for stored, real in bucket.upload_ids.items():
            query = query.replace(stored, real)
        with closing(http.client.HTTPConnection(self.server.moto, timeout=60)) as connection:
            connection.request(self.command, f"{path}?{query}", body, headers)
            reply = connection.getresponse()
            data = reply.read()
        if not key:
            data = re.sub(rb"<LastModified>[^<]*</LastModified>", _LISTED_TIME, data)
        headers = {k.lower(): v for k, v in reply.getheaders() if k.lower() != "connection"}
        if "last-modified" in headers:
            headers["last-modified"] = _HEADER_TIME
        if self.command != "HEAD":
            headers["content-length"] = len(data)
        self.send_response_only(reply.status)
        for name, value in headers.items():
            self.send_header(name, value)
        with suppress(ConnectionError):  # A client whose time is up does not wait.
            self.end_headers()
            self.wfile.write(data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay  # noqa: N815

    def log_message(self, *arguments):
        pass


@contextmanager
def proxied_bucket(address, client):
    """`address` and `client` are moto's."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.moto, server.bucket = address, Bucket(client)
        proxy = f"http://127.0.0.1:{server.server_port}"
        server.bucket.environment = {
            "AWS_ENDPOINT_URL": ENDPOINT,
            "HTTP_PROXY": proxy,
            "NO_PROXY": "",
        }
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server.bucket
        finally:
            server.shutdown()
