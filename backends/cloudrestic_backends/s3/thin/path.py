"""Makes botocore's frequent calls without botocore, and leaves the rest to it."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from botocore import exceptions as boto
from botocore.awsrequest import AWSResponse
from botocore.session import Session
from urllib3 import exceptions as urllib3

from cloudrestic_backends.bucket import Pacing
from cloudrestic_backends.network.thin.client import ThinClient
from cloudrestic_backends.network.thin.connecting import can_connect
from cloudrestic_backends.network.thin.handover import Handover
from cloudrestic_backends.network.thin.replies import Reply
from cloudrestic_backends.network.thin.volley import Volley
from cloudrestic_backends.s3.failures import SDK_ERRORS
from cloudrestic_backends.s3.request_hooks import ACCEPT_GZIP, Expectation
from cloudrestic_backends.s3.thin.requests import OPERATIONS, Operation, path_of, query_and_headers
from cloudrestic_backends.s3.thin.results import ResultParser
from cloudrestic_backends.s3.thin.route import Route, RouteFinder, settings_of
from cloudrestic_backends.s3.thin.signing import Signer
from cloudrestic_backends.traffic import Traffic


class _Way(NamedTuple):
    """A route, with the client and the signer for it."""

    route: Route
    http: ThinClient
    signer: Signer | None


class ThinPath:
    """The thin path of one botocore client to one bucket."""

    def __init__(
        self,
        client: Any,
        session: Session,
        bucket: str,
        verify: bool | str | None,
        expectation: Expectation,
        traffic: Traffic,
    ) -> None:
        """`session` and `verify` are what the client has just been created with."""
        self._client = client
        self._session = session
        self._bucket = bucket
        self._expectation = expectation
        self._traffic = traffic
        self._settings = settings_of(client, session, verify)
        self._parsers = {name: ResultParser(client, each) for name, each in OPERATIONS.items()}
        self._is_on_lambda = "AWS_LAMBDA_FUNCTION_NAME" in os.environ
        self._finder, self._handover = RouteFinder(), Handover()
        self._finding = threading.Lock()
        self._redirects = 0
        self._found: tuple[object, _Way | None] = None, None
        """The circumstances in which the way was last looked for, and the way if there was one."""
        self._clients: dict[str, ThinClient] = {}
        events = client.meta.events
        events.register_last("request-created.s3", self._finder.stop_sample)
        events.register_last("before-send.s3", self._hand_over)
        events.register_last("needs-retry.s3", self._note_redirect)

    def call(self, method: str, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """Do as the client's method, which must be among `OPERATIONS`."""
        operation = OPERATIONS[method]
        reply = self._exchange(operation, arguments)
        result = self._parsers[method].parse(reply) if reply else None
        if reply is None or result is None:
            with self._handover.offering(reply):
                answer: Mapping[str, Any] = getattr(self._client, method)(**arguments)
            return answer
        sent = len(arguments.get("Body", b""))
        self._traffic.count(operation.kind, sent=sent, received=len(reply.body))
        return result

    def get_together(
        self,
        calls: Sequence[Mapping[str, Any] | None],
        take: Callable[[int, Mapping[str, Any]], bool],
        pacing: Pacing,
    ) -> bool:
        """Make many calls of `get_object` as a `Volley`. Return False if there is no thin path."""
        operation, parser = OPERATIONS["get_object"], self._parsers["get_object"]
        try:
            if (way := self._way()) is None:
                return False
        except SDK_ERRORS:
            return False

        def prepare(number: int) -> bytes | None:
            try:
                parts = (arguments := calls[number]) and self._prepare(way, operation, arguments)
            except SDK_ERRORS:  # The credentials could not be renewed.
                return None
            return way.http.encode(operation.method, *parts) if parts else None

        def accept(number: int, reply: Reply) -> bool:
            self._traffic.count(operation.kind, received=len(reply.body))
            return (result := parser.parse(reply)) is not None and take(number, result)

        Volley(way.http, len(calls), prepare, accept, pacing).run()
        return True

    def close(self) -> None:
        for http in list(self._clients.values()):
            http.close()

    def _exchange(self, operation: Operation, arguments: Mapping[str, Any]) -> Reply | None:
        """Send the request and return its reply, or return None if botocore must send it."""
        body = arguments.get("Body")
        if (body and self._expectation.is_needed(len(body))) or (way := self._way()) is None:
            return None
        parts = self._prepare(way, operation, arguments)
        return parts and way.http.exchange(operation.method, *parts, body, operation.limit)

    def _prepare(
        self, way: _Way, operation: Operation, arguments: Mapping[str, Any]
    ) -> tuple[str, dict[str, str]] | None:
        """Return a request's target and its signed headers."""
        path, parts = path_of(operation, arguments), query_and_headers(operation, arguments)
        if path is None or parts is None:
            return None
        (route, http, signer), (query, headers) = way, parts
        path = route.path + path or "/"
        headers = {"host": http.host, **route.signed, **headers}
        if signer:
            signer.sign(operation.method, path, query, headers)
        headers |= route.unsigned
        headers["accept-encoding"] = "gzip" if arguments.get(ACCEPT_GZIP) else "identity"
        return f"{path}?{query}" if query else path, headers

    def _way(self) -> _Way | None:
        """Return the way to the bucket. Look for it again after a redirect.

        On Lambda, each invocation has its own trace header, by which AWS detects loops.
        """
        now = self._redirects, self._is_on_lambda and os.environ.get("_X_AMZN_TRACE_ID")
        if self._found[0] != now:
            with self._finding:
                if self._found[0] != now:
                    self._found = now, self._find_way()
        return self._found[1]

    def _find_way(self) -> _Way | None:
        route = self._finder.find(self._client, self._bucket)
        if route is None or not can_connect(route.origin, self._settings):
            return None
        if route.origin not in self._clients:
            most_idle = self._client.meta.config.max_pool_connections
            self._clients[route.origin] = ThinClient(route.origin, self._settings, most_idle)
        signer = None
        if route.region and (credentials := self._session.get_credentials()):
            signer = Signer(credentials.get_frozen_credentials, route.region)
        return _Way(route, self._clients[route.origin], signer)

    def _note_redirect(self, request_dict: Mapping[str, Any], **_: object) -> None:
        if request_dict["context"].get("s3_redirect", {}).get("redirected"):
            self._redirects += 1

    def _hand_over(self, request: Any, **_: object) -> AWSResponse | None:
        """Answer botocore's request with the reply to ours, or fail as its own sending would."""
        url, is_stream = request.url, request.stream_output
        try:
            raw = self._handover.take(request.method, enforce_length=not is_stream)
            if raw is None:
                return None
            headers: Any = raw.headers
            response = AWSResponse(url, raw.status, headers, raw)
            if not is_stream:
                response.content  # noqa: B018
        except urllib3.SSLError as error:
            raise boto.SSLError(endpoint_url=url, error=error) from error
        except urllib3.ConnectTimeoutError as error:
            raise boto.ConnectTimeoutError(endpoint_url=url, error=error) from error
        except urllib3.ReadTimeoutError as error:
            raise boto.ReadTimeoutError(endpoint_url=url, error=error) from error
        except urllib3.ProtocolError as error:
            raise boto.ConnectionClosedError(endpoint_url=url, error=error) from error
        except urllib3.HTTPError as error:
            raise boto.HTTPClientError(error=error) from error
        return response
