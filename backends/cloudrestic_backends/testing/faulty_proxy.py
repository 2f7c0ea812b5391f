"""Runs an HTTP proxy on loopback that injects faults into some of the requests."""

import random
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from cloudrestic_backends.testing._http import ProxyHandler, Reply, Request, forward, listening

FAULTS = ("500", "503", "reset", "cut body", "stall", "lost reply")
"""The names of the faults that the proxy can inject."""


class Exchange(NamedTuple):
    """One request that the proxy forwarded to the server.

    Attributes:
        method: The HTTP method.
        path: The path, with its query.
        bytes_sent: The size of the request's body.
        bytes_received: The size of the body of the server's response.
    """

    method: str
    path: str
    bytes_sent: int
    bytes_received: int


@dataclass
class Proxy:
    """The settings and the records of a running `faulty_proxy`. Settings may be changed.

    Attributes:
        upstream: The server's `host:port`.
        share: The share of requests that get a fault, from 0 to 1.
        faults: The faults to inject, from `FAULTS`.
        chance: The random generator that picks the requests.
        address: The proxy's own `host:port`, to which the client should connect.
        counts: How often each fault was injected. "none" counts the other requests.
        seen: The requests that reached the server.
        refuses: A function of method and path. If it returns true, the response is 403.
    """

    upstream: str
    share: float
    faults: Sequence[str]
    chance: random.Random
    address: str = ""
    counts: Counter[str] = field(default_factory=Counter)
    seen: list[Exchange] = field(default_factory=list)
    refuses: Callable[[str, str], bool] = lambda method, path: False

    def draw(self) -> str:
        """Choose and count the fault for the next request, or "none".

        The faults take turns, so that even a short test meets them all.
        """
        is_hit = self.chance.random() < self.share
        fault = min(self.faults, key=self.counts.__getitem__) if is_hit else "none"
        self.counts[fault] += 1
        return fault


class _Handler(ProxyHandler):
    """Forwards each request to the server, or injects a fault."""

    proxy: Proxy

    def relay(self) -> None:
        fault = self.proxy.draw()
        request = self.receive(0.5 if fault == "reset" else 1)
        if self.proxy.refuses(self.command, self.path):
            self.answer(Reply(403), self.proxy.upstream)
        elif fault in ("500", "503"):
            self.answer(Reply(int(fault)), self.proxy.upstream)
        elif fault == "stall":
            self.connection.recv(1)  # Until the client gives up.
        elif fault != "reset":
            self._forward(request, fault)
        if fault not in ("none", "500", "503"):
            self.close_connection = True
            self.connection.setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", fault == "reset", 0)
            )
            self.connection.close()

    def _forward(self, request: Request, fault: str) -> None:
        reply = forward(self.proxy.upstream, request)
        sizes = len(request.body), len(reply.body)
        self.proxy.seen.append(Exchange(self.command, self.path, *sizes))
        if not (fault == "lost reply" or (fault == "cut body" and not reply.body)):
            self.answer(reply, self.proxy.upstream, 0.5 if fault == "cut body" else 1)


@contextmanager
def faulty_proxy(
    upstream: str, share: float = 0.2, faults: Sequence[str] = FAULTS, seed: int = 0
) -> Iterator[Proxy]:
    """Run a proxy to `upstream` (`host:port`) during a `with` block, and yield its `Proxy`.

    It injects one of `faults` into the given `share` of the requests, chosen at random from `seed`.
    A stall lasts until the client disconnects, so give the client a short timeout.
    """
    proxy = Proxy(upstream, share, faults, random.Random(seed))
    with listening(type("Handler", (_Handler,), {"proxy": proxy})) as proxy.address:
        yield proxy
