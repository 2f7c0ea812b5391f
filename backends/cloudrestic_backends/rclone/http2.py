"""Speaks HTTP/2 over the pipes of a child process, with many requests on one connection."""

import queue
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import h2.config
import h2.connection
import h2.events
import h2.exceptions
from h2.settings import SettingCodes

from cloudrestic_backends.network.pipes import Pipes
from cloudrestic_backends.rest.protocol import Response

_WINDOW = 16 << 20


@dataclass
class _Stream:
    """The response to one request, as far as it has been received."""

    headers: dict[str, str] = field(default_factory=dict)
    pieces: list[bytes] = field(default_factory=list)
    size: int = 0
    has_ended: bool = False
    was_reset: bool = False


class Http2:
    """An HTTP/2 client connection that many threads can share.

    One thread reads the pipes and another writes them, so neither direction blocks the other.
    """

    def __init__(self, pipes: Pipes, timeout: float) -> None:
        self.failure: OSError | None = None
        self._pipes = pipes
        self._timeout = timeout
        self._streams: dict[int, _Stream] = {}
        self._changed = threading.Condition()
        self._outgoing: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._h2 = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="latin-1"))
        self._h2.initiate_connection()
        self._h2.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW})
        self._h2.increment_flow_control_window(_WINDOW)
        self._flush()
        for loop in (self._receive, self._transmit):
            threading.Thread(target=self._run, args=(loop,), daemon=True).start()

    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: int
    ) -> Response:
        pseudo = {":method": method, ":scheme": "http", ":authority": "rclone", ":path": f"/{path}"}
        length = {"content-length": str(len(body))} if method == "POST" else {}
        stream = _Stream()
        with self._changed:
            number = self._h2.get_next_available_stream_id()
            self._streams[number] = stream
            try:
                fields = list({**pseudo, **headers, **length}.items())
                self._h2.send_headers(number, fields, end_stream=not body)
                self._send_body(number, stream, body)
                while not stream.has_ended and stream.size <= limit:
                    self._await_progress(stream)
            except h2.exceptions.H2Error as error:
                raise self.failure or ConnectionError(f"HTTP/2 failed: {error!r}") from error
            finally:
                del self._streams[number]
                with suppress(h2.exceptions.H2Error, KeyError):
                    self._h2.reset_stream(number)  # Normally the stream is closed already.
                self._flush()
        return Response(int(stream.headers[":status"]), stream.headers, b"".join(stream.pieces))

    def close(self) -> None:
        self._outgoing.put(None)
        self._pipes.close()

    def _send_body(self, number: int, stream: _Stream, body: bytes) -> None:
        sent = 0
        while sent < len(body) and not stream.has_ended and not stream.was_reset:
            room = min(self._h2.local_flow_control_window(number), self._h2.max_outbound_frame_size)
            if room > 0:
                self._h2.send_data(number, body[sent : sent + room], sent + room >= len(body))
                sent += room
            else:
                self._await_progress(stream, lambda: self._h2.local_flow_control_window(number) > 0)

    def _await_progress(
        self, stream: _Stream, is_ready: Callable[[], bool] = lambda: False
    ) -> None:
        """Wait until the stream makes progress or `is_ready()`. Raise on a failure or timeout."""
        self._flush()
        size = stream.size
        if not self._changed.wait_for(
            lambda: (
                stream.has_ended
                or stream.was_reset
                or stream.size > size
                or self.failure
                or is_ready()
            ),
            self._timeout,
        ):
            self.failure = TimeoutError("rclone does not answer")
        if not stream.has_ended and (self.failure or stream.was_reset):
            raise self.failure or ConnectionError("rclone cancelled the request")

    def _flush(self) -> None:
        if data := self._h2.data_to_send():
            self._outgoing.put(data)

    def _run(self, loop: Callable[[], None]) -> None:
        try:
            loop()
        except (OSError, h2.exceptions.H2Error) as error:
            with self._changed:
                garbled = ConnectionError(f"the other end does not speak HTTP/2: {error!r}")
                self.failure = self.failure or (error if isinstance(error, OSError) else garbled)
                self._changed.notify_all()

    def _transmit(self) -> None:
        for data in iter(self._outgoing.get, None):
            self._pipes.send(data)

    def _receive(self) -> None:
        while True:
            data = self._pipes.recv(1 << 20, may_idle=True)
            with self._changed:
                for event in self._h2.receive_data(data):
                    self._handle(event)
                self._flush()
                self._changed.notify_all()

    def _handle(self, event: h2.events.Event) -> None:
        stream = self._streams.get(getattr(event, "stream_id", 0)) or _Stream()
        match event:
            case h2.events.ResponseReceived():
                stream.headers = {str(name): str(value) for name, value in event.headers}
            case h2.events.DataReceived():
                stream.pieces.append(event.data)
                stream.size += len(event.data)
                self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            case h2.events.StreamEnded():
                stream.has_ended = True
            case h2.events.StreamReset():
                stream.was_reset = True
            case h2.events.ConnectionTerminated():
                raise ConnectionError("rclone closed the connection")
