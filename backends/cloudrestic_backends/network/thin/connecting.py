"""Opens connections to one server, directly or through an HTTP proxy, with or without TLS."""

import base64
import os
import re
import socket
import ssl
import threading
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

_ORIGIN = re.compile(r"https?://(?:[a-z0-9_.-]*[a-z0-9]|\[[0-9a-f:]+\])(?::[1-9][0-9]{0,3}[0-9]?)?")
_PORTS = {"http": 80, "https": 443}
_MAX_PROXY_REPLY = 16 << 10


@dataclass(frozen=True)
class Settings:
    """How an SDK would connect."""

    proxy: str | None = field(repr=False)
    """The proxy's URL, which may hold a password."""
    trusted: str | None
    """The file or folder of the certificate authorities. None turns verification off."""
    client_cert: str | None
    connect_timeout: float
    timeout: float
    """How many seconds a request may make no progress."""


def can_connect(origin: str, settings: Settings) -> bool:
    """Return whether `Connector` supports this `scheme://host[:port]` and this kind of proxy."""
    try:
        proxy = urlsplit(settings.proxy or "http://none")
        ports = proxy.port, urlsplit(origin).port
    except ValueError:
        return False
    is_plain_proxy = proxy.scheme == "http" and bool(proxy.hostname)
    return is_plain_proxy and 0 not in ports and bool(_ORIGIN.fullmatch(origin))


class Connector:
    """Opens connections to one origin, for which `can_connect` must be true.

    Attributes:
        host: The value of the Host header.
        before_target: What a request line has before the path. Only a proxy needs something.
        proxy_headers: The header lines that each request has for the proxy.
    """

    def __init__(self, origin: str, settings: Settings) -> None:
        url, proxy = urlsplit(origin), urlsplit(settings.proxy or "")
        self._settings = settings
        self._name, port = url.hostname or "", url.port or _PORTS[url.scheme]
        self._is_secure = url.scheme == "https"
        self._context: ssl.SSLContext | None = None
        self._loading = threading.Lock()
        self._address = (proxy.hostname, proxy.port or 80) if proxy.hostname else (self._name, port)
        name = f"[{self._name}]" if ":" in self._name else self._name
        self.host = name if port == _PORTS[url.scheme] else f"{name}:{port}"
        self.before_target = self.proxy_headers = self._tunnel = login = ""
        if proxy.username and proxy.password:
            pair = f"{unquote(proxy.username)}:{unquote(proxy.password)}".encode(errors="replace")
            login = f"Proxy-Authorization: Basic {base64.b64encode(pair).decode()}\r\n"
        if proxy.hostname and self._is_secure:
            self._tunnel = f"CONNECT {name}:{port} HTTP/1.1\r\nHost: {name}:{port}\r\n{login}\r\n"
        elif proxy.hostname:
            self.before_target, self.proxy_headers = f"http://{self.host}", login

    def connect(self) -> socket.socket:
        """Return a new connection, or raise `OSError`."""
        context = self._tls_context() if self._is_secure else None
        link = socket.create_connection(self._address, self._settings.connect_timeout)
        try:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._tunnel:
                _open_tunnel(link, self._tunnel)
            if context:
                link = context.wrap_socket(link, server_hostname=self._name)
            link.settimeout(self._settings.timeout)
        except BaseException:
            link.close()
            raise
        return link

    def _tls_context(self) -> ssl.SSLContext:
        """Return the context that all connections share, as loading the authorities is slow."""
        with self._loading:
            self._context = self._context or _new_context(self._settings)
            return self._context


def _new_context(settings: Settings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.hostname_checks_common_name = False
    context.post_handshake_auth = True
    context.set_alpn_protocols(["http/1.1"])
    if settings.trusted is None:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    elif os.path.isdir(settings.trusted):
        context.load_verify_locations(capath=settings.trusted)
    else:
        context.load_verify_locations(settings.trusted)
    if settings.client_cert:
        context.load_cert_chain(settings.client_cert, password=b"")
    return context


def _open_tunnel(link: socket.socket, request: str) -> None:
    link.sendall(request.encode())
    reply = b""
    while b"\r\n\r\n" not in reply and len(reply) < _MAX_PROXY_REPLY and (more := link.recv(4096)):
        reply += more
    if not re.fullmatch(rb"HTTP/1\.[01] 200\b[^\r\n]*\r\n(?:[^\r\n]+\r\n)*\r\n", reply):
        raise ConnectionError("the proxy did not open a tunnel")
