"""Runs the REST application on cheroot, CherryPy's threaded HTTP server.

cheroot has no setting that keeps silent clients from stalling it, so two classes here override its
internals. pyproject.toml bounds cheroot's version for that reason.
"""

import re
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from wsgiref.types import WSGIApplication

from cheroot import wsgi
from cheroot.ssl.builtin import BuiltinSSLAdapter

from cloudrestic.errors import InputError

_IDLE_SECONDS = 120
_STOP_SECONDS = 8


def parse_listen(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):)?(\d{1,5})", text)
    if match is None or int(match[3]) > 65535:
        raise InputError(f"cannot listen on {text!r}", "write HOST:PORT, like 127.0.0.1:8000")
    # `:8000` is every interface, as in other servers. A bare port stays on loopback.
    return match[1] or match[2] or ("0.0.0.0" if ":" in text else "127.0.0.1"), int(match[3])


class _Tls(BuiltinSSLAdapter):
    """A TLS adapter that leaves the handshake to the worker thread."""

    def wrap(self, sock: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        """Defer the handshake. In the accepting thread, any client could stall the server."""
        wrapped = self.context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        return wrapped, {"wsgi.url_scheme": "https", "HTTPS": "on"}


class _Server(wsgi.Server):
    """A WSGI server on which silent connections do not occupy worker threads."""

    warn: Callable[[str], None]

    def process_conn(self, conn: Any) -> None:
        """Give a new connection a thread only once it has sent something."""
        if conn.last_used is None:
            self.put_conn(conn)
        else:
            super().process_conn(conn)

    def error_log(self, msg: str = "", level: int = 20, traceback: bool = False) -> None:
        self.warn(msg.partition("\n")[0])


@contextmanager
def listening(
    app: WSGIApplication,
    address: tuple[str, int],
    *,
    threads: int,
    max_body: int,
    tls: tuple[str, str] | None,
    warn: Callable[[str], None],
) -> Iterator[str]:
    """Run the server during a `with` block, and yield its URL. `tls` is a certificate and key."""
    server = _Server(
        address, app, threads, "cloudrestic", request_queue_size=128, timeout=_IDLE_SECONDS
    )
    server.warn = warn
    server.max_request_header_size = 64 << 10
    # Up to this size, an oversized body is read and then refused. A larger one is cut off.
    server.max_request_body_size = max(2 * max_body, 256 << 20)
    server.keep_alive_conn_limit = 1000
    if tls:
        try:
            server.ssl_adapter = _Tls(*tls)
        except OSError as error:
            cause = "they are not a pair" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(
                f"cannot use {tls[0]} and {tls[1]} for TLS: {cause}", "name two PEM files"
            ) from error
    try:
        server.prepare()
    except OSError as error:
        raise InputError(
            f"cannot listen on {address[0]}:{address[1]}: {error}",
            "set `listen` to another address",
        ) from error

    # Serve in a thread, as a KeyboardInterrupt inside cheroot's queue can leave a worker asleep.
    threading.Thread(target=server.serve, daemon=True).start()
    try:
        host = f"[{address[0]}]" if ":" in address[0] else address[0]
        yield f"http{'s' * bool(tls)}://{host}:{server.bind_addr[1]}"
    finally:
        stopping = threading.Thread(target=server.stop, daemon=True)
        stopping.start()
        stopping.join(_STOP_SECONDS)
