"""Handles the requests of restic's REST protocol, as a WSGI application."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import TYPE_CHECKING
from urllib.parse import parse_qs
from wsgiref.types import StartResponse, WSGIEnvironment

from cloudrestic.format import limits
from cloudrestic.repository.storage.layout import CONFIG_KEY, FileType, Layout, detect_layouts
from cloudrestic.views.rest_server import replies
from cloudrestic.views.rest_server.replies import RefusedError, Reply
from cloudrestic.views.rest_server.routes import RequestPath, parse_route
from cloudrestic_backends import NotFoundError, Store, StoreError, TransientError

if TYPE_CHECKING:
    from cloudrestic.views.rest_server.users import Users

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="cloudrestic", charset="UTF-8"'}
_MAX_LAYOUTS_KEPT = 10_000


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The server's access rules and its limit on the size of uploads."""

    users: "Users | None"
    private_repos: bool = False
    append_only: bool = False
    max_body: int = 256 * limits.MIB


class _Request:
    """One HTTP request, and how much of its body is still unread."""

    def __init__(self, environ: WSGIEnvironment) -> None:
        self.method: str = environ["REQUEST_METHOD"]
        self.path: str = environ.get("PATH_INFO", "")
        self.query = parse_qs(environ.get("QUERY_STRING", ""))
        self.user = "-"
        self._environ = environ
        length = environ.get("CONTENT_LENGTH") or ""
        self.length = int(length) if length.isdecimal() else None
        # restic sends some empty bodies chunked. Left unread, their end would be parsed as the next
        # request.
        self._unread = limits.MIB if self.header("transfer_encoding") else self.length or 0

    def header(self, name: str) -> str:
        return str(self._environ.get(f"HTTP_{name.upper()}", ""))

    def body(self) -> bytes:
        self._unread = 0
        data: bytes = self._environ["wsgi.input"].read(self.length)
        if len(data) != self.length:
            raise RefusedError(HTTPStatus.REQUEST_TIMEOUT, "the upload was cut short")
        return data

    def discard_body(self) -> None:
        """Read the rest of the body, or the client would see a broken connection and retry."""
        while self._unread and (
            piece := self._environ["wsgi.input"].read(min(self._unread, 65536))
        ):
            self._unread -= len(piece)


class RestApp:
    """The WSGI application that serves the repositories in one store."""

    def __init__(
        self, store: Store, rules: Rules, warn: Callable[[str], None], log: Callable[[str], None]
    ) -> None:
        self._store = store
        self._rules = rules
        self._warn = warn
        self._log = log
        self._layouts: dict[str, Layout] = {}

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        request = _Request(environ)
        try:
            reply = self._answer(request, self._admit(request))
        except RefusedError as refusal:
            reply = refusal.reply
        except StoreError as error:
            if type(error) is not NotFoundError:
                self._warn(str(error))
            reply = replies.store_failure(error)
        request.discard_body()
        self._log(f"{request.user} {request.method} {request.path[:300]} {reply.status.value}")
        headers = [*reply.headers.items(), ("Content-Length", str(reply.length))]
        start(f"{reply.status.value} {reply.status.phrase}", headers)
        return () if request.method == "HEAD" else reply.body

    def _admit(self, request: _Request) -> RequestPath:
        """Authenticate the request, parse its path, and check that the user may access it."""
        if users := self._rules.users:
            user = users.authenticate(request.header("authorization"))
            if user is None:
                raise RefusedError(HTTPStatus.UNAUTHORIZED, "wrong user or password", _CHALLENGE)
            request.user = user
        route = parse_route(request.path)
        if route is None:
            raise RefusedError(HTTPStatus.BAD_REQUEST, "this is not a valid repository path")
        if self._rules.private_repos and route.repository.partition("/")[0] != request.user:
            raise RefusedError(HTTPStatus.FORBIDDEN, "the path must start with your user name")
        return route

    def _answer(self, request: _Request, route: RequestPath) -> Reply:
        method, is_file = request.method, route.is_config or route.id is not None
        if is_file and method == "HEAD":
            return replies.description(self._store.stat(self._key(route)))
        if is_file and method == "GET":
            return replies.download(self._store, self._key(route), request.header("range"))
        if is_file and method == "POST":
            return self._save(request, route)
        if is_file and method == "DELETE":
            if self._rules.append_only and route.type is not FileType.LOCK:
                raise RefusedError(HTTPStatus.FORBIDDEN, "the server is append-only")
            self._store.delete([self._key(route)])
            return Reply()
        if route.type and method == "GET":
            return replies.listing(
                self._sizes(route.repository, route.type), request.header("accept")
            )
        if not route.type and method == "POST" and request.query.get("create") == ["true"]:
            self._store.create([route.repository + name for name in Layout.DEFAULT.all_folders()])
            return Reply()
        if method == "DELETE":
            raise RefusedError(HTTPStatus.FORBIDDEN, "only single files can be deleted")
        raise RefusedError(HTTPStatus.METHOD_NOT_ALLOWED, "the protocol has no such request")

    def _save(self, request: _Request, route: RequestPath) -> Reply:
        limit = (
            min(self._rules.max_body, limits.SMALL_FILE)
            if route.is_config
            else self._rules.max_body
        )
        if request.length is None:
            raise RefusedError(HTTPStatus.LENGTH_REQUIRED, "an upload needs a Content-Length")
        if request.length > limit:
            raise RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the limit is {limit} bytes")
        key, data = self._key(route), request.body()
        digest = hashlib.sha256(data).digest()
        if route.id not in (None, digest.hex()):
            raise RefusedError(HTTPStatus.BAD_REQUEST, "the upload does not match its name")
        # Not every store supports `if_absent`, so check first.
        if route.is_config or self._rules.append_only:
            with suppress(NotFoundError):
                self._store.stat(key)
                raise RefusedError(HTTPStatus.FORBIDDEN, "it exists already")
        self._store.put(key, data, sha256=digest, if_absent=route.is_config)
        return Reply()

    def _sizes(self, repository: str, type: FileType) -> dict[str, int]:
        try:
            return self._list(repository, type)
        except NotFoundError as error:
            # Clients treat a 404 as an empty listing, which is right only if there is no
            # repository.
            self._store.stat(repository + CONFIG_KEY)
            raise TransientError(str(error)) from error

    def _list(self, repository: str, type: FileType) -> dict[str, int]:
        layout = self._layout(repository, afresh=type is FileType.KEY)
        objects = self._store.list(f"{repository}{layout.folder(type)}/")
        named = ((layout.id_of(type, o.key.removeprefix(repository)), o.size) for o in objects)
        return {id: size for id, size in named if id}

    def _key(self, route: RequestPath) -> str:
        if route.type is None or route.id is None:
            return route.repository + CONFIG_KEY
        return route.repository + self._layout(route.repository).key(route.type, route.id)

    def _layout(self, repository: str, *, afresh: bool = False) -> Layout:
        """Return a repository's layout, which is cached unless `afresh`.

        Every client starts by listing the keys, so that is when a migration is detected.
        """
        layout = None if afresh else self._layouts.get(repository)
        if layout is None:
            if len(self._layouts) >= _MAX_LAYOUTS_KEPT:
                self._layouts.clear()
            layout = self._layouts[repository] = detect_layouts(self._store, repository)[0]
        return layout
