"""Implements the store on a REST server, with version 2 of the protocol or else version 1."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

import msgspec

from cloudrestic_backends.base import Location, ObjectInfo
from cloudrestic_backends.errors import (
    ConflictError,
    NoBucketError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.network.http_status import RETRY_HINT, error_for_status
from cloudrestic_backends.network.ranges import announced_length, cut_short
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore
from cloudrestic_backends.rest.http import HttpChannel
from cloudrestic_backends.rest.protocol import (
    FOLDERS,
    NAME,
    V2,
    Channel,
    Response,
    key_of,
    path_of,
)

_MAX_LISTING = 1 << 30
_MAX_OBJECT = 1 << 33
_MAX_MESSAGE = 4096
_IF_DENIED = (
    "check the user and password, and that the path is that user's; a server that is append-only"
    " refuses to delete or replace"
)


class _Listed(msgspec.Struct):
    """One entry of a listing in version 2 of the protocol."""

    name: str
    size: int


@dataclass(frozen=True, eq=False)
class _Cursor:
    """A listing's cursor: the folders still to list and, in version 1, the keys still to stat."""

    work: Sequence[str]
    position: int = 0
    then: "_Cursor | None" = None


class RestProtocolStore(PagedStore):
    """A store that speaks the REST protocol over any `Channel`."""

    takes_any_key = False
    checksum = "name"

    def __init__(self, url: str, channel: Channel, connections: int) -> None:
        self.url = url
        self.connections = connections
        self._channel = channel

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        if path_of(key) is None:
            raise StoreError(
                f"cannot write {self.url}/{key}: the REST protocol cannot store this key"
            )
        if if_absent:
            with suppress(NotFoundError):
                self.stat(key)
                raise ConflictError(f"cannot create {self.url}/{key}: it exists already")
        headers = {"Content-Type": "application/octet-stream"}
        self._send("write", "POST", self._path(key), headers, data)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        if length == 0:
            self.stat(key)
            return b""
        wanted = f"bytes={offset}-{offset + length - 1 if length else ''}"
        headers = {"Range": wanted} if offset or length else {}
        limit = length or _MAX_OBJECT
        response = self._send("read", "GET", self._path(key), headers, limit=limit, also=(206, 416))
        if response.status == 416 or response.headers.get("content-length") == "0":
            return b""  # The object ends before the range starts.
        url = f"{self.url}/{key}"
        announced = announced_length(response.headers.get("content-range"), offset, url)
        sent = response.headers.get("content-length", "")
        if len(response.body) < min(announced or (int(sent) if sent.isdecimal() else 0), limit):
            raise cut_short(url)
        return response.body[:limit]

    def stat(self, key: str) -> ObjectInfo:
        headers = self._send("read", "HEAD", self._path(key)).headers
        if not (size := headers.get("content-length", "")).isdecimal():
            raise StoreError(f"cannot read {self.url}/{key}: the server does not report its size")
        modified_ns = 0
        with suppress(ValueError):
            modified_ns = (
                int(parsedate_to_datetime(headers.get("last-modified", "")).timestamp()) * 10**9
            )
        return ObjectInfo(key, int(size), modified_ns, f"{key}-{size}")

    def list_page(self, prefix: str, cursor: Hashable | None) -> Page:
        if not isinstance(cursor, _Cursor):
            everything = ["config", *(f"{folder}/" for folder in FOLDERS)]
            cursor = _Cursor([item for item in everything if not prefix or prefix.startswith(item)])
        if not cursor.work:
            return Page([], None)
        item, following = cursor.work[cursor.position], cursor.position + 1
        remaining = (
            _Cursor(cursor.work, following, cursor.then)
            if following < len(cursor.work)
            else cursor.then
        )
        if not item.endswith("/"):
            try:
                return Page([self.stat(item)], remaining)
            except NotFoundError:
                return Page([], remaining)
        sizes = {key: size for key, size in self._folder(item).items() if key.startswith(prefix)}
        unsized = [key for key, size in sizes.items() if size is None]
        objects = [ObjectInfo(k, n, 0, f"{k}-{n}") for k, n in sizes.items() if n is not None]
        return Page(objects, _Cursor(unsized, 0, remaining) if unsized else remaining)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with suppress(NotFoundError):
                self._send("delete", "DELETE", self._path(key))

    def create(self, folders: Sequence[str]) -> None:
        self._send("create", "POST", "?create=true")

    def corrupt_uploads(self) -> Mapping[str, Callable[[str, bytes], object]]:
        return {"name": lambda key, data: self.put(key, data + b"!")}

    def close(self) -> None:
        self._channel.close()

    def _path(self, key: str) -> str:
        if (path := path_of(key)) is None:
            raise NotFoundError(f"cannot read {self.url}/{key}: it does not exist")
        return path

    def _folder(self, path: str) -> dict[str, int | None]:
        response = self._send("list", "GET", path, limit=_MAX_LISTING, also=(404,))
        if response.status == 404:
            # rclone lists a missing folder as empty, and returns 404 when it cannot list at all.
            if response.headers.get("server", "").startswith("rclone/"):
                raise NoBucketError(f"cannot list {self.url}/{path}: not found", "check the path")
            return {}
        try:
            listed = msgspec.json.decode(response.body, type=list[_Listed | str] | None) or []
        except msgspec.DecodeError as error:
            raise StoreError(
                f"cannot list {self.url}/{path}: the response is not a listing",
                "check that this is a server of restic's REST protocol",
            ) from error
        pairs = ((e, None) if isinstance(e, str) else (e.name, e.size) for e in listed)
        return {key_of(path[:-1], name): size for name, size in pairs if NAME.fullmatch(name)}

    def _send(
        self,
        verb: str,
        method: str,
        path: str,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        *,
        limit: int = 0,
        also: Sequence[int] = (),
    ) -> Response:
        action = f"cannot {verb} {self.url}/{path}"
        all_headers = {"Accept": V2, **(headers or {})}
        try:
            response = self._channel.request(
                method, path, all_headers, body, max(limit, _MAX_MESSAGE)
            )
        except OSError as error:
            raise TransientError(f"{action}: {error}", RETRY_HINT) from error
        if response.status == 200 or response.status in also:
            return response
        words = response.body[:200].decode(errors="replace").strip().partition("\n")[0]
        cause = f"{words or 'the server refused'} ({response.status})"
        raise error_for_status(response.status, f"{action}: {cause}", _IF_DENIED)


class RestStore(RestProtocolStore):
    """The store for `rest:` URLs, which reaches its server over HTTP."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        connections = options.connections(5)
        login = options.text("username") or "", options.text("password") or ""
        options.reject_unknown()
        channel = HttpChannel(location.address, login, location.transport, connections)
        super().__init__(f"rest:{channel.shown}", channel, connections)
