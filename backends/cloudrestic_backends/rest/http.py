"""Sends HTTP/1.1 requests to a REST server over TCP, TLS or a Unix socket."""

import base64
import errno
import socket
import ssl
import urllib.request
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any
from urllib.parse import SplitResult, quote, unquote, urlsplit

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from cloudrestic_backends.base import Transport
from cloudrestic_backends.errors import LocationError, StoreError
from cloudrestic_backends.network import tls
from cloudrestic_backends.rest.protocol import Response

_FORMS = (
    "write rest:https://user:password@host:port/path, with %2F for a / in the password,"
    " %3F for ?, %23 for #, and %40 for an @ in the path"
)
_PIECE = 256 << 10


class _UnixConnection(HTTPConnection):
    """An HTTP connection over a Unix socket."""

    def __init__(self, *arguments: Any, socket_path: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._socket_path = socket_path

    def connect(self) -> None:
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(self._socket_path)
        except OSError:
            connection.close()
            raise
        self.sock = connection


class _TlsConnection(HTTPSConnection):
    """An HTTPS connection that can still read the response if the server stops an upload."""

    def send(self, data: Any) -> None:
        try:
            super().send(data)
        except ssl.SSLEOFError as error:
            # The server may have refused the upload and disconnected. After a broken pipe, urllib3
            # still reads the response, which gives the reason.
            raise BrokenPipeError(errno.EPIPE, "the server closed the connection") from error


class _TlsPool(urllib3.HTTPSConnectionPool):
    """A pool of `_TlsConnection`s."""

    ConnectionCls = _TlsConnection


class _UnixPool(urllib3.HTTPConnectionPool):
    """A pool of `_UnixConnection`s."""

    ConnectionCls = _UnixConnection


class HttpChannel:
    """A `Channel` to a REST server, with a pool of connections and HTTP basic authentication."""

    def __init__(
        self, address: str, login: tuple[str, str], transport: Transport, connections: int
    ) -> None:
        """Prepare the pool. `login` is the user and password to use if the address has none."""
        url = _parse(address)
        host = url.netloc.rpartition("@")[2]
        user = (
            f"{url.username}{':***' if url.password is not None else ''}@" if url.username else ""
        )
        self.shown = f"{url.scheme}://{user}{host}{url.path}".rstrip("/")
        if url.username is not None:
            login = unquote(url.username), unquote(url.password or "")
        self._headers = {"User-Agent": transport.user_agent or "cloudrestic"}
        if any(login):
            pair = ":".join(login).encode(errors="surrogateescape")
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        self._cleanup = ExitStack()
        timeout = urllib3.Timeout(
            connect=min(60, transport.stuck_timeout), read=transport.stuck_timeout
        )
        settings: dict[str, Any] = {
            "maxsize": connections + 4,
            "timeout": timeout,
            "retries": False,
        }
        self._pool: Any
        if url.scheme == "http+unix":
            socket_path, _, path = url.path.partition(":")
            self._pool = _UnixPool("localhost", socket_path=unquote(socket_path), **settings)
            self._base = _quoted(path)
            self._cleanup.callback(self._pool.close)
        else:
            self._pool = self._manager(url.scheme, url.hostname or "", transport, settings)
            self._base = f"{url.scheme}://{host}{_quoted(url.path)}"
            # urllib3 documents no way to choose the connection class of a manager's pools.
            self._pool.pool_classes_by_scheme = {
                "http": urllib3.HTTPConnectionPool,
                "https": _TlsPool,
            }
            self._cleanup.callback(self._pool.clear)

    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: int
    ) -> Response:
        # The body is sent in pieces, so that the timeout applies to each and not to the whole.
        view = memoryview(body)
        pieces = (view[at : at + _PIECE] for at in range(0, len(body), _PIECE))
        length = {"Content-Length": str(len(body))} if method == "POST" else {}
        try:
            response = self._pool.urlopen(
                method,
                self._base + path,
                body=pieces if body else None,
                headers={**self._headers, **headers, **length},
                preload_content=False,
                decode_content=False,
                redirect=False,
            )
            announced = response.length_remaining
            data = response.read(None if announced is not None and announced <= limit else limit)
            if not response.closed:
                response.close()
            response.release_conn()
        except urllib3.exceptions.HTTPError as error:
            if hint := tls.advice(error):
                raise StoreError(f"cannot connect to {self.shown}: {error}", hint) from error
            cause = getattr(error.__cause__, "strerror", None) or str(error.args[-1])
            raise ConnectionError(cause) from error
        return Response(response.status, {k.lower(): v for k, v in response.headers.items()}, data)

    def close(self) -> None:
        self._cleanup.close()

    def _manager(
        self, scheme: str, host: str, transport: Transport, settings: dict[str, Any]
    ) -> urllib3.PoolManager:
        trusted = tls.trusted(transport, self._cleanup)
        settings |= {
            "cert_reqs": "CERT_NONE" if trusted is False else "CERT_REQUIRED",
            "ca_certs": trusted or None,
            "cert_file": tls.client_certificate(transport),
        }
        proxy = urllib.request.getproxies().get(scheme)
        if not proxy or urllib.request.proxy_bypass(host):
            return urllib3.PoolManager(**settings)
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        try:
            login = urllib3.util.parse_url(proxy).auth
            headers = urllib3.make_headers(proxy_basic_auth=login and unquote(login))
            return urllib3.ProxyManager(proxy, proxy_headers=headers, **settings)
        except urllib3.exceptions.HTTPError:
            raise LocationError(
                f"${scheme.upper()}_PROXY is not valid", "give an HTTP proxy"
            ) from None


def _parse(address: str) -> SplitResult:
    with suppress(ValueError):
        url = urlsplit(address)
        has_host = url.scheme in ("http", "https") and url.hostname and url.port != 0
        # In `me:12/34@host`, the start of the password would be read as a port.
        if "@" in url.path and url.username is None and ":" in url.netloc:
            has_host = False
        if (has_host or url.scheme == "http+unix") and not url.query and not url.fragment:
            return url
    raise LocationError("the REST location is not valid", _FORMS)


def _quoted(path: str) -> str:
    return quote(path.rstrip("/"), safe="/%@:+=", errors="surrogateescape") + "/"
