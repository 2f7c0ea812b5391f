"""A relay on loopback that makes an HTTP server seem far away, and counts the requests."""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from tests.support.loopback import Pump, relaying

_STEP = 256 << 10
_METHODS = (b"GET /", b"PUT /", b"HEAD ", b"POST ", b"DELET")


@dataclass
class Link:
    latency: float
    """Seconds for a round trip."""
    rate: float
    """Bytes a second, for each connection."""
    endpoint: str = ""
    requests: list[bytes] = field(default_factory=list)


@contextmanager
def distant(endpoint: str, link: Link) -> Iterator[Link]:
    """Run the relay. It waits one round trip at each new connection and each new request."""

    def pumps() -> tuple[Pump, Pump]:
        has_answered = threading.Event()

        def before_sending(start: bytes) -> None:
            if has_answered.is_set():
                has_answered.clear()
                link.requests += [start] * (start in _METHODS)
                time.sleep(link.latency)

        time.sleep(link.latency)
        has_answered.set()
        pump = partial(_pump, rate=link.rate)
        return (
            partial(pump, before=before_sending),
            partial(pump, before=lambda _: has_answered.set()),
        )

    with relaying(endpoint, pumps) as link.endpoint:
        yield link


def _pump(
    source: socket.socket, sink: socket.socket, rate: float, before: Callable[[bytes], None]
) -> None:
    """Forward bytes at a limited rate. Splicing them through a pipe uses little CPU time."""
    outlet, inlet = os.pipe()
    fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, _STEP)
    free_at = 0.0
    with suppress(OSError):
        while start := source.recv(len(_METHODS[0]), socket.MSG_PEEK):
            before(start)
            count = os.splice(source.fileno(), inlet, _STEP)
            free_at = max(free_at, time.monotonic() - _STEP / rate) + count / rate
            time.sleep(max(0.0, free_at - time.monotonic()))
            while count:
                count -= os.splice(outlet, sink.fileno(), count)
        sink.shutdown(socket.SHUT_WR)
    os.close(outlet)
    os.close(inlet)
