"""Run small servers and relays on loopback, each in a thread."""

import select
import socket
import socketserver
import ssl
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

Pump = Callable[[socket.socket, socket.socket], None]
"""Passes on all from the first to the second."""


@contextmanager
def serving(server: socketserver.BaseServer) -> Iterator[None]:
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()


@contextmanager
def relaying(endpoint: str, pumps: Callable[[], tuple[Pump, Pump]]) -> Iterator[str]:
    """Run a relay and yield its endpoint. `pumps` returns a forwarder for each direction."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            there, back = pumps()
            with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as far:
                for end in (self.request, far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                answering = threading.Thread(target=back, args=(far, self.request), daemon=True)
                answering.start()
                there(self.request, far)
                answering.join(5)

    with listening(Handler) as address:
        yield f"http://{address}"


@contextmanager
def listening(handler: type[socketserver.BaseRequestHandler]) -> Iterator[str]:
    """Serve each connection in a thread, and yield `host:port`."""

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = 512

    with Server(("127.0.0.1", 0), handler) as server, serving(server):
        yield f"127.0.0.1:{server.server_address[1]}"


@contextmanager
def adding_tls(endpoint: str, context: ssl.SSLContext) -> Iterator[str]:
    """Run a relay that serves a plain `endpoint` over TLS, and yield its URL. Resets pass too."""

    def pass_on(near: socket.socket, far: socket.socket) -> None:
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            while True:
                source = select.select([far, near], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if source is far:
                    near.sendall(data.replace(b"\r\nLocation: http://", b"\r\nLocation: https://"))
                else:
                    far.sendall(data)
        except ConnectionError:
            near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with (
                suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as near,
                socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2]))) as far,
            ):
                pass_on(near, far)

    with listening(Handler) as address:
        yield f"https://{address}"


def tunnelling(endpoint: str) -> AbstractContextManager[str]:
    """Run an HTTPS proxy that leads every host name to `endpoint`, and yield its URL."""

    def copy(source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def accept_and_copy(client: socket.socket, server: socket.socket) -> None:
        request = b""
        while not request.endswith(b"\r\n\r\n") and (byte := client.recv(1)):
            request += byte
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        copy(client, server)

    return relaying(endpoint, lambda: (accept_and_copy, copy))
