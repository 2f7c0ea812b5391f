"""The thin path for GCS: it downloads, describes, uploads and lists without Google's library.

Each method also takes a function that makes the same call through the library. That function is
used if the request is not for the thin path, and is handed any reply that is not ordinary.
"""

import json
import os
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, urlencode

import msgspec
import requests.utils

from cloudrestic_backends.base import Transport
from cloudrestic_backends.bucket import Pacing
from cloudrestic_backends.gcs.client import Connection
from cloudrestic_backends.gcs.failures import SDK_ERRORS
from cloudrestic_backends.gcs.resources import Resource
from cloudrestic_backends.network.thin.client import LARGEST_PAGE, SMALL, ThinClient
from cloudrestic_backends.network.thin.connecting import Settings, can_connect
from cloudrestic_backends.network.thin.replies import Reply, is_number
from cloudrestic_backends.network.thin.volley import Volley
from cloudrestic_backends.traffic import RequestKind

T = TypeVar("T")

_PLAIN_NAME = re.compile(r"[\w/.~-]*", re.ASCII)
_JSON = ("application/json", "application/json; charset=utf-8")
_RANGE = re.compile(r"bytes ([0-9]{1,19})-([0-9]{1,19})/")


class Download(NamedTuple):
    """The stored bytes of an object, and what the reply's headers say about them."""

    data: bytes
    generation: int | None = None
    encoding: str | None = None


class _Request(NamedTuple):
    """A request without the headers that all have."""

    kind: RequestKind
    target: str
    headers: dict[str, str]
    body: bytes | None = None

    @property
    def method(self) -> str:
        return "GET" if self.body is None else "POST"


class ThinPath:
    """The thin path to one bucket. Unless it `is_wanted`, all calls go through the library."""

    def __init__(
        self, connection: Connection, bucket: Any, transport: Transport, *, is_wanted: bool
    ) -> None:
        self._credentials = connection.session.credentials
        self._ask_for_token = partial(connection.token_request, timeout=transport.stuck_timeout)
        self._handover = connection.adapter.handover
        self._traffic = transport.traffic
        self._objects = f"/storage/v1{bucket.path}/o"
        self._payer = {"userProject": bucket.user_project} if bucket.user_project else {}
        self._paying = f"&{urlencode(self._payer)}" if self._payer else ""
        self._http: ThinClient | None = None
        if not is_wanted:
            return
        # The library has no public way to its user agent, or to the URL that it really uses.
        library = connection.client._connection
        self._origin = library.build_api_url("").partition("/storage/v1")[0]
        settings = _settings_of(connection, self._origin, transport)
        # `requests` replaces the token with a login from .netrc.
        if can_connect(self._origin, settings) and not requests.utils.get_netrc_auth(self._origin):
            self._http = ThinClient(self._origin, settings, connection.adapter.pool_size)
            self._headers = {
                "host": self._http.host,
                "user-agent": transport.user_agent or library.user_agent.strip(),
                "accept-encoding": "gzip",
            }

    def download(
        self,
        name: str,
        generation: int | None,
        offset: int,
        length: int | None,
        by_library: Callable[[], Download],
    ) -> Download:
        """Read a range, or with the offset 0 and no length the whole object."""
        if not (request := self._download_request(name, generation, offset, length)):
            return by_library()
        return self._call(request, partial(_download_in, offset, length), by_library)

    def download_together(
        self,
        objects: Sequence[tuple[str, int, int]],
        take: Callable[[int, Download], bool],
        pacing: Pacing,
    ) -> bool:
        """Read objects as a `Volley`, given their names, generations and sizes.

        Return False if there is no thin path.
        """
        if not (http := self._http):
            return False

        def prepare(number: int) -> bytes | None:
            name, generation, size = objects[number]
            request = self._download_request(name, generation, 0, size) if size else None
            try:
                return request and http.encode("GET", request.target, self._authorised(request))
            except SDK_ERRORS:  # The token could not be renewed.
                return None

        def accept(number: int, reply: Reply) -> bool:
            self._traffic.count("get", received=len(reply.body))
            download = _download_in(0, objects[number][2], reply)
            return download is not None and take(number, download)

        Volley(http, len(objects), prepare, accept, pacing).run()
        return True

    def describe(
        self, name: str, generation: int | None, by_library: Callable[[], Resource]
    ) -> Resource:
        if not (path := self._path(name)):
            return by_library()
        query = "" if generation is None else f"&generation={generation}"
        target = f"{path}?projection=noAcl&prettyPrint=false{query}{self._paying}"
        return {**self._call(_Request("head", target, {}), _json_in, by_library), "name": name}

    def upload(
        self, resource: Resource, data: bytes, content_type: str, by_library: Callable[[], Resource]
    ) -> Resource:
        """Write an object without a condition, and return the server's resource for it."""
        if not self._http or len(data) > SMALL or "generation" in resource:
            return by_library()
        target = f"/upload{self._objects}?uploadType=multipart{self._paying}"
        fields = dict(resource)
        if (key := fields.pop("kmsKeyName", None)) is not None and "cryptoKeyVersions" not in key:
            target += f"&{urlencode({'kmsKeyName': key})}"
        boundary = f"==============={os.urandom(16).hex()}=="
        start = (
            f"--{boundary}\r\ncontent-type: application/json; charset=UTF-8\r\n\r\n"
            f"{json.dumps(fields)}\r\n--{boundary}\r\ncontent-type: {content_type}\r\n\r\n"
        )
        body = b"".join((start.encode(), data, f"\r\n--{boundary}--".encode()))
        headers = {
            "accept": "application/json",
            "content-type": f'multipart/related; boundary="{boundary}"',
            "x-upload-content-type": content_type,
        }
        answer = self._call(_Request("put", target, headers, body), _json_in, by_library)
        return {**answer, "name": resource["name"]}

    def list(self, query: Mapping[str, object], by_library: Callable[[], Resource]) -> Resource:
        """Return one page of a listing. The query has the names of the JSON API."""
        if not self._http:
            return by_library()
        given = {name: value for name, value in query.items() if value is not None}
        target = f"{self._objects}?projection=noAcl&prettyPrint=false&{urlencode(given)}"
        return self._call(_Request("list", target + self._paying, {}), _json_in, by_library)

    def close(self) -> None:
        if self._http:
            self._http.close()

    def _path(self, name: str) -> str | None:
        if not self._http or name in ("", ".", ".."):
            return None
        quoted = name.replace("/", "%2F") if _PLAIN_NAME.fullmatch(name) else quote(name, safe="")
        return f"{self._objects}/{quoted}"

    def _download_request(
        self, name: str, generation: int | None, offset: int, length: int | None
    ) -> _Request | None:
        if not (path := self._path(name)) or (length > SMALL if length else offset):
            return None
        query = "" if generation is None else f"&generation={generation}"
        headers = {"range": f"bytes={offset}-{offset + length - 1}"} if length else {}
        return _Request("get", f"/download{path}?alt=media{query}{self._paying}", headers)

    def _authorised(self, request: _Request) -> dict[str, str]:
        """Return all headers of a request."""
        headers, url = self._headers | request.headers, self._origin + request.target
        self._credentials.before_request(self._ask_for_token, request.method, url, headers)
        return headers

    def _call(
        self, request: _Request, parse: Callable[[Reply], T | None], by_library: Callable[[], T]
    ) -> T:
        assert self._http
        kind, target, _, body = request
        limit = LARGEST_PAGE if kind == "list" else SMALL
        reply = self._http.exchange(request.method, target, self._authorised(request), body, limit)
        result = parse(reply) if reply else None
        if reply is None or result is None:
            with self._handover.offering(reply):
                return by_library()
        self._traffic.count(kind, sent=len(body or b""), received=len(reply.body))
        return result


def _settings_of(connection: Connection, origin: str, transport: Transport) -> Settings:
    """Return how `requests` would connect, given the environment and our adapter."""
    found = connection.session.merge_environment_settings(origin, {}, None, None, None)
    found |= connection.adapter.tls
    proxy = requests.utils.select_proxy(origin, found["proxies"])
    trusted = requests.utils.DEFAULT_CA_BUNDLE_PATH if found["verify"] is True else found["verify"]
    return Settings(
        proxy and (proxy if "://" in proxy else f"http://{proxy}"),
        None if trusted is False else trusted,
        found["cert"],
        transport.stuck_timeout,
        transport.stuck_timeout,
    )


def _download_in(offset: int, length: int | None, reply: Reply) -> Download | None:
    """Return the download, if the reply plainly has the stored bytes of the requested range."""
    headers, size = reply.headers, len(reply.body)
    if reply.status == 206 and (span := _RANGE.match(headers.get("content-range", ""))):
        is_right = int(span[1]) == offset and int(span[2]) + 1 - offset == size
    else:
        is_right = reply.status == 200 and not offset and "content-range" not in headers
    generation, encoding = headers.get("x-goog-generation", ""), headers.get("content-encoding")
    is_transcoded = headers.get("x-goog-stored-content-encoding") == "gzip" and encoding is None
    if not is_right or (length and size > length) or is_transcoded or not is_number(generation):
        return None
    return Download(reply.body, int(generation), encoding)


def _json_in(reply: Reply) -> Resource | None:
    if reply.status != 200 or reply.headers.get("content-type", "").lower() not in _JSON:
        return None
    body, encoding = reply.body, reply.headers.get("content-encoding")
    try:
        if encoding == "gzip":
            unpacker = zlib.decompressobj(16 + zlib.MAX_WBITS)
            body = unpacker.decompress(body, LARGEST_PAGE)
            if not unpacker.eof or unpacker.unused_data:
                return None
        elif encoding is not None:
            return None
        found = msgspec.json.decode(body)
    except (zlib.error, msgspec.DecodeError, ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None
