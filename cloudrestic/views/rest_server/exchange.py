"""Speaks HTTP/1.1 on one connection. h11 parses and frames the messages."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import parse_qs, unquote

import h11

from cloudrestic.views.rest_server.client import Client
from cloudrestic.views.rest_server.replies import RefusedError, Reply

_MAX_HEAD = 64 << 10
_HEAD_PIECE = 16 << 10
_BODY_PIECE = 256 << 10


class Request:
    """One HTTP request, whose head has arrived and whose body has not been read."""

    def __init__(self, client: Client, http: h11.Connection, head: h11.Request) -> None:
        self.client = client
        self.user = "-"
        self.method = head.method.decode()
        path, _, query = head.target.decode("latin-1").partition("?")
        # An encoded slash is a part of a name, and so must not become a separator.
        self.path = "/".join(unquote(name).replace("/", "%2F") for name in path.split("/"))
        self.query = parse_qs(query)
        self._http = http
        self._headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        length = "" if self.header("transfer-encoding") else self.header("content-length")
        self.length = int(length) if length else None

    def header(self, name: str) -> str:
        return self._headers.get(name, "")

    def admit(self) -> None:
        """Note that the request has passed the login."""
        self.client.admit(len(self._http.trailing_data[0]))

    def body(self) -> Iterator[bytes]:
        """Yield the unread part of the body as it arrives."""
        if self._http.they_are_waiting_for_100_continue:
            go_on = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            self.client.send(self._http.send(go_on))
        while self._http.their_state is h11.SEND_BODY:
            event = self._http.next_event()
            if event is h11.NEED_DATA:
                self._http.receive_data(self.client.receive(_BODY_PIECE))
            elif isinstance(event, h11.Data):
                yield event.data

    def discard_body(self, most: int) -> None:
        """Read the rest of the body, or the client would see a broken connection and retry."""
        if (self.length or 0) <= most and not self._http.they_are_waiting_for_100_continue:
            for piece in self.body():
                if (most := most - len(piece)) < 0:
                    break


Application = Callable[[Request], AbstractContextManager[Reply]]
"""Answers a request. The reply is sent inside the `with` block."""


class Exchange:
    """The requests and responses of one connection. `OSError` means that it was lost."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._http = h11.Connection(h11.SERVER, max_incomplete_event_size=_MAX_HEAD)

    def serve(self, app: Application, must_close: Callable[[], bool]) -> None:
        """Answer requests until the client leaves, or until `must_close` ends the keep-alive."""
        client, http = self._client, self._http
        client.shake_hands()
        try:
            while isinstance(head := self._read_head(), h11.Request):
                with app(Request(client, http, head)) as reply:
                    is_last = must_close() or not client.is_admitted
                    self._reply(reply, is_last=is_last, with_body=head.method != b"HEAD")
                del reply  # An idle connection must not keep the body in memory.
                if (http.our_state, http.their_state) != (h11.DONE, h11.DONE):
                    break
                http.start_next_cycle()
                client.expect_request(has_begun=False)
                if not http.trailing_data[0]:
                    http.receive_data(client.receive(_HEAD_PIECE))
                client.expect_request(has_begun=True)
        except h11.RemoteProtocolError as error:
            if http.our_state is h11.SEND_RESPONSE and http.trailing_data[1]:
                self._give_up(HTTPStatus.REQUEST_TIMEOUT, "the upload was cut short")
            else:
                self._give_up(HTTPStatus(error.error_status_hint), "the request is malformed")
        except OSError:
            raise
        except Exception:
            self._give_up(HTTPStatus.INTERNAL_SERVER_ERROR, "the server failed; see its log")
            raise
        if http.their_state in (h11.SEND_BODY, h11.ERROR):
            client.drain()

    def _reply(self, reply: Reply, *, is_last: bool, with_body: bool = True) -> None:
        headers = {
            **reply.headers,
            "Content-Length": str(reply.length),
            "Date": formatdate(usegmt=True),
            "Server": "cloudrestic",
        }
        if is_last or self._http.their_state is not h11.DONE:
            headers["Connection"] = "close"
        status = reply.status
        self._send(
            h11.Response(status_code=status, reason=status.phrase, headers=[*headers.items()])
        )
        for piece in reply.body if with_body else ():
            self._send(h11.Data(data=piece))
            del piece  # Otherwise it would stay in memory while the next one is fetched.
        self._send(h11.EndOfMessage())

    def _read_head(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            self._http.receive_data(self._client.receive(_HEAD_PIECE))
        return event

    def _give_up(self, status: HTTPStatus, reason: str) -> None:
        """Send an error. If a response has begun, it ends short of its length instead."""
        with suppress(h11.LocalProtocolError, OSError):
            self._reply(RefusedError(status, reason).reply, is_last=True)

    def _send(self, event: h11.Event) -> None:
        for data in self._http.send_with_data_passthrough(event) or ():
            self._client.send(data)
