"""Handles the requests of restic's REST protocol."""

import hashlib
import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus

from cloudrestic.format import limits
from cloudrestic.repository.storage.layout import CONFIG_KEY, FileType, Layout, detect_layouts
from cloudrestic.views.rest_server import replies
from cloudrestic.views.rest_server.exchange import Request
from cloudrestic.views.rest_server.memory import Memory
from cloudrestic.views.rest_server.replies import RefusedError, Reply
from cloudrestic.views.rest_server.routes import RequestPath, parse_route
from cloudrestic.views.rest_server.users import Users
from cloudrestic_backends import NotFoundError, Store, StoreError, TransientError

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="cloudrestic", charset="UTF-8"'}
_MAX_LAYOUTS_KEPT = 10_000


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The server's access rules and its limit on the size of uploads."""

    users: Users | None
    private_repos: bool = False
    append_only: bool = False
    max_body: int = 256 * limits.MIB


class RestApp:
    """Serves the repositories in one store.

    At most `threads` requests use the store at a time. None of them waits for its client meanwhile.
    """

    def __init__(
        self,
        store: Store,
        rules: Rules,
        threads: int,
        warn: Callable[[str], None],
        log: Callable[[str], None],
    ) -> None:
        self._store = store
        self._rules = rules
        self._working = threading.Semaphore(threads)
        self._memory = Memory(threads, rules.max_body)
        self._warn = warn
        self._log = log
        self._layouts: dict[str, Layout] = {}

    @contextmanager
    def __call__(self, request: Request) -> Iterator[Reply]:
        """Yield the reply to a request. Its memory counts as in use until the block ends."""
        try:
            reply = self._reply(request)
            if reply.status >= HTTPStatus.BAD_REQUEST:
                self._memory.set_held(request.client, 0)
            # Up to this size, a refused body is read to its end. A larger one is cut off.
            request.discard_body(max(2 * self._rules.max_body, 256 * limits.MIB))
            self._log(f"{request.user} {request.method} {request.path[:300]} {reply.status.value}")
            yield reply
        finally:
            self._memory.set_held(request.client, 0)

    def _reply(self, request: Request) -> Reply:
        try:
            return self._answer(request, self._admit(request))
        except RefusedError as refusal:
            return refusal.reply
        except StoreError as error:
            if type(error) is not NotFoundError:
                self._warn(str(error))
            return replies.store_failure(error)

    def _admit(self, request: Request) -> RequestPath:
        """Authenticate the request, parse its path, and check that the user may access it."""
        if users := self._rules.users:
            user = users.authenticate(request.header("authorization"), request.client)
            if user is None:
                raise RefusedError(HTTPStatus.UNAUTHORIZED, "wrong user or password", _CHALLENGE)
            request.user = user
        request.admit()
        route = parse_route(request.path)
        if route is None:
            raise RefusedError(HTTPStatus.BAD_REQUEST, "this is not a valid repository path")
        if self._rules.private_repos and route.repository.partition("/")[0] != request.user:
            raise RefusedError(HTTPStatus.FORBIDDEN, "the path must start with your user name")
        return route

    def _answer(self, request: Request, route: RequestPath) -> Reply:
        is_file = route.is_config or route.id is not None
        if is_file and request.method == "GET":
            return self._download(request, route)
        if is_file and request.method == "POST":
            return self._save(request, route)
        with self._working:
            return self._manage(request, route, is_file)

    def _manage(self, request: Request, route: RequestPath, is_file: bool) -> Reply:
        """Answer a request that moves no file's content."""
        method = request.method
        if is_file and method == "HEAD":
            return replies.description(self._store.stat(self._key(route)))
        if is_file and method == "DELETE":
            if self._rules.append_only and route.type is not FileType.LOCK:
                raise RefusedError(HTTPStatus.FORBIDDEN, "the server is append-only")
            self._store.delete([self._key(route)])
            return Reply()
        if route.type and method == "GET":
            sizes = self._sizes(route.repository, route.type)
            listing = replies.listing(sizes, request.header("accept"))
            self._memory.for_listing(request.client, listing.length)
            return listing
        if not route.type and method == "POST" and request.query.get("create") == ["true"]:
            self._store.create([route.repository + name for name in Layout.DEFAULT.all_folders()])
            return Reply()
        if method == "DELETE":
            raise RefusedError(HTTPStatus.FORBIDDEN, "only single files can be deleted")
        raise RefusedError(HTTPStatus.METHOD_NOT_ALLOWED, "the protocol has no such request")

    def _download(self, request: Request, route: RequestPath) -> Reply:
        def read(offset: int, wanted: int) -> tuple[bytes, bool]:
            with self._working:
                length = self._memory.for_download(request.client, wanted)
                data = self._store.get(self._key(route), offset, length)
                self._memory.set_held(request.client, len(data))
            return data, len(data) < length

        def size() -> int:
            with self._working:
                return self._store.stat(self._key(route)).size

        return replies.download(read, size, request.header("range"))

    def _save(self, request: Request, route: RequestPath) -> Reply:
        limit = (
            min(self._rules.max_body, limits.SMALL_FILE)
            if route.is_config
            else self._rules.max_body
        )
        if request.length is None:
            raise RefusedError(HTTPStatus.LENGTH_REQUIRED, "an upload needs a Content-Length")
        if request.length > limit:
            raise RefusedError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the limit is {limit} bytes")
        with io.BytesIO() as received:
            for piece in request.body():
                self._memory.for_upload(
                    request.client, received.tell() + len(piece), request.length
                )
                received.write(piece)
            data = received.getvalue()
        digest = hashlib.sha256(data).digest()
        if route.id not in (None, digest.hex()):
            raise RefusedError(HTTPStatus.BAD_REQUEST, "the upload does not match its name")
        with self._working:
            key = self._key(route)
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
