"""Has many small downloads under way from one thread.

With a thread for each, every system call hands the GIL to another thread, and that costs more than
the request itself. Only ordinary replies are taken. Anything else is handed back to the caller, who
sends that request again by itself, with retries and error messages.
"""

import select
import ssl
from collections import deque
from collections.abc import Callable
from time import monotonic

from cloudrestic_backends.bucket import Pacing
from cloudrestic_backends.network.thin.client import SMALL, Connection, ThinClient
from cloudrestic_backends.network.thin.replies import Reply, receive

_PIECE = 64 << 10
_LARGEST_REPLY = SMALL + 2 * _PIECE
_WAIT_MS = 100
_WAIT_FOR_CONNECTION_MS = 2
_NOT_YET = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class _Flight:
    """A request that was sent, and what has arrived of its reply."""

    __slots__ = ("connection", "data", "heard_at", "is_read", "number", "sent_at")

    def __init__(self, number: int, connection: Connection) -> None:
        self.number = number
        self.connection = connection
        self.sent_at = self.heard_at = monotonic()
        self.data = b""
        self.is_read = False

    def recv(self, size: int, /) -> bytes:
        """Give the parser all that has arrived, as if it came from the connection."""
        if self.is_read:
            raise BlockingIOError
        self.is_read = True
        return self.data


class Volley:
    """Sends the requests with the numbers 0 to `count` - 1."""

    def __init__(
        self,
        client: ThinClient,
        count: int,
        prepare: Callable[[int], bytes | None],
        take: Callable[[int, Reply], bool],
        pacing: Pacing,
    ) -> None:
        """`take` gets the outcome of each request that was sent, and says whether it is right."""
        self._client = client
        self._unsent = deque(range(count))
        self._prepare = prepare
        self._take = take
        self._pacing = pacing
        self._flights: dict[int, _Flight] = {}
        self._watcher = select.poll()

    def run(self) -> None:
        """Return when each request is taken or handed back, or when there is no more room."""
        ready: list[tuple[int, int]] = []
        try:
            while room := self._pacing.room():
                with self._client.turn:  # Several volleys would pass the GIL back and forth too.
                    for descriptor, _ in ready:
                        self._receive(descriptor)
                    is_short = self._send(room)
                if not (self._flights or self._unsent):
                    return
                if not (
                    ready := self._watcher.poll(_WAIT_FOR_CONNECTION_MS if is_short else _WAIT_MS)
                ):
                    self._drop_silent()
        finally:
            for flight in self._flights.values():
                flight.connection.link.close()
                self._take(flight.number, Reply())

    def _send(self, room: int) -> bool:
        """Fill the room with requests, and return whether connections are lacking for that."""
        client, unsent = self._client, self._unsent
        while unsent and (wanted := min(len(unsent), room - len(self._flights))) > 0:
            if not (connection := client.idle_connection()):
                if client.open_ahead(wanted):
                    return True
                self._hand_back_unsent()
            elif (request := self._prepare(number := unsent.popleft())) is None:
                client.put_back(connection)
                self._pacing.hand_back(number)
            else:
                self._start(_Flight(number, connection), request)
        return False

    def _start(self, flight: _Flight, request: bytes) -> None:
        link = flight.connection.link
        self._flights[descriptor := link.fileno()] = flight
        self._watcher.register(descriptor, select.POLLIN)
        try:
            flight.connection.set_timeout(0)
            is_sent = link.send(request) == len(request)
        except OSError:
            is_sent = False
        if not is_sent:
            self._end(descriptor, Reply())

    def _receive(self, descriptor: int) -> None:
        flight = self._flights[descriptor]
        link, has_ended = flight.connection.link, False
        try:
            while not has_ended:
                flight.data += (piece := link.recv(_PIECE))
                has_ended = not piece or len(flight.data) > _LARGEST_REPLY
                if len(piece) < _PIECE and not isinstance(link, ssl.SSLSocket):
                    break
        except _NOT_YET:
            pass
        except OSError:
            has_ended = True
        flight.heard_at, flight.is_read = monotonic(), not flight.data
        reply = receive(flight, SMALL, has_body=True)
        if has_ended or not isinstance(reply.error, BlockingIOError):
            reply.keeps_alive &= not has_ended
            self._end(descriptor, reply)

    def _end(self, descriptor: int, reply: Reply) -> None:
        flight = self._flights.pop(descriptor)
        self._watcher.unregister(descriptor)
        self._client.finish(flight.connection, reply)
        if self._take(flight.number, reply):
            self._pacing.note_reply(flight.heard_at - flight.sent_at)
            return
        self._pacing.hand_back(flight.number)
        if reply.status >= 500 or reply.status == 429:
            self._pacing.slow_down()
            self._hand_back_unsent()

    def _drop_silent(self) -> None:
        since = monotonic() - self._client.timeout
        for descriptor in [d for d, flight in self._flights.items() if flight.heard_at < since]:
            self._end(descriptor, Reply())

    def _hand_back_unsent(self) -> None:
        while self._unsent:
            self._pacing.hand_back(self._unsent.popleft())
