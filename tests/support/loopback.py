"""Run small servers and relays on loopback, each in a thread."""

import socket
import socketserver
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

    class Relay(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = 128

    with Relay(("127.0.0.1", 0), Handler) as relay, serving(relay):
        yield f"http://127.0.0.1:{relay.server_address[1]}"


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
