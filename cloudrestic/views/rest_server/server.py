"""Accepts connections, and serves each in a thread of its own.

A thread that waits for a client holds nothing that other clients need, except its descriptor and
the data that it has buffered. `Connections` and `Memory` take those back when they run short.
"""

import errno
import re
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cloudrestic.errors import Error, InputError
from cloudrestic.runtime.job import Job
from cloudrestic.views.rest_server.client import Client, once_a_minute
from cloudrestic.views.rest_server.connections import Connections
from cloudrestic.views.rest_server.exchange import Application, Exchange
from cloudrestic_backends import StoreError

_STOP_SECONDS = 8.0
_SHORTAGE_SECONDS = 60.0
"""The server gives up if it has no connection, and can accept none, for this long."""
_BACKLOG = 1024
_LISTENER_IS_GONE = {errno.EBADF, errno.EINVAL, errno.ENOTSOCK}


def parse_listen(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):)?(\d{1,5})", text)
    if match is None or int(match[3]) > 65535:
        raise InputError(f"cannot listen on {text!r}", "write HOST:PORT, like 127.0.0.1:8000")
    # `:8000` is every interface, as in other servers. A bare port stays on loopback.
    return match[1] or match[2] or ("0.0.0.0" if ":" in text else "127.0.0.1"), int(match[3])


@contextmanager
def listening(
    app: Application,
    address: tuple[str, int],
    connections: Connections,
    tls: tuple[str, str] | None,
    job: Job,
) -> Iterator[str]:
    """Run the server during a `with` block, and yield its URL. `tls` is a certificate and key.

    If the server fails, the job gets a problem at once, and the end of the block raises `Error`.
    """
    context = _tls_context(*tls) if tls else None
    listener = _listen(*address)
    host = f"[{address[0]}]" if ":" in address[0] else address[0]
    url = f"http{'s' * bool(tls)}://{host}:{listener.getsockname()[1]}"
    server = _Server(app, listener, context, connections, job)
    accepting = threading.Thread(target=server.run, name="cloudrestic-accept", daemon=True)
    accepting.start()
    try:
        yield url
    finally:
        server.stopping.set()
        accepting.join(_STOP_SECONDS + 1)
    if server.failure:
        raise server.failure


class _Server:
    """The loop that accepts connections."""

    def __init__(
        self,
        app: Application,
        listener: socket.socket,
        tls: ssl.SSLContext | None,
        connections: Connections,
        job: Job,
    ) -> None:
        self.stopping = threading.Event()
        self.failure: Error | None = None
        self._app = app
        self._listener = listener
        self._tls = tls
        self._connections = connections
        self._job = job
        self._warn_of_shortage = once_a_minute(job.warn)

    def run(self) -> None:
        try:
            with self._listener:
                self._accept_until_stopped()
        except BaseException as error:
            self.failure = Error(
                f"the server cannot accept connections any more: {_cause(error)}",
                "check the limits of `ulimit -a`, then start it again",
            )
            self.failure.__cause__ = error
            self._job.problem(str(self.failure))
        deadline = time.monotonic() + _STOP_SECONDS
        while len(self._connections) and time.monotonic() < deadline:
            self._connections.drop_idle()
        self._connections.drop_all()

    def _accept_until_stopped(self) -> None:
        connections, worked_at = self._connections, time.monotonic()
        # Unlike epoll, poll needs no descriptor of its own.
        with selectors.PollSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self.stopping.is_set():
                if not selector.select(0.1):
                    connections.is_crowded = False
                elif len(connections) >= (limit := connections.limit):
                    self._warn_of_shortage(
                        f"all {limit} connections are in use, so idle and stalled ones are closed"
                    )
                    connections.make_room()
                elif error := self._try_to_accept():
                    self._warn_of_shortage(f"cannot accept a connection: {_cause(error)}")
                    connections.make_room()
                    if not len(connections):
                        if time.monotonic() - worked_at > _SHORTAGE_SECONDS:
                            raise error
                        continue
                worked_at = time.monotonic()

    def _try_to_accept(self) -> Exception | None:
        """Start to serve a new connection. Return the error if descriptors or threads are short."""
        try:
            sock, peer = self._listener.accept()
        except (BlockingIOError, ConnectionError):  # The client has left already.
            return None
        except OSError as error:
            if error.errno in _LISTENER_IS_GONE:
                raise
            return error
        try:
            if self._tls:
                sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
        except OSError:
            sock.close()
            return None
        self._connections.add(client := Client(sock, peer[0]))
        self._connections.is_crowded = False
        try:
            threading.Thread(target=self._serve, args=[client], daemon=True).start()
        except (RuntimeError, MemoryError) as error:
            self._connections.remove(client)
            return error
        return None

    def _serve(self, client: Client) -> None:
        try:
            Exchange(client).serve(self._app, lambda: self._connections.is_crowded)
        except OSError as error:
            self._job.detail(f"closed a connection from {client.address}: {_cause(error)}")
        except Exception as error:
            self._job.warn(f"cannot finish a request from {client.address}: {_cause(error)}")
        finally:
            self._connections.remove(client)


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError | StoreError):
        return getattr(error, "strerror", None) or str(error)
    return f"{type(error).__name__}: {error}"


def _listen(host: str, port: int) -> socket.socket:
    """Listen on the first of the host's addresses that works. `::` includes IPv4."""
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        while True:
            family, _, _, _, address = addresses.pop(0)
            try:
                listener = socket.create_server(
                    address, family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
                )
            except OSError:
                if not addresses:
                    raise
            else:
                listener.setblocking(False)
                return listener
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot listen on {host}:{port}: {error}", "set `listen` to another address"
        ) from error


def _tls_context(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        cause = "they are not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"cannot use {certificate} and {key} for TLS: {cause}", "name two PEM files"
        ) from error
    return context
