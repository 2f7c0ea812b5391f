"""Applies a `Transport` to the `requests` sessions that the SDKs of Google and Microsoft use."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import requests.adapters

from cloudrestic_backends.base import Transport
from cloudrestic_backends.network import tls
from cloudrestic_backends.traffic import RequestKind


class TransportAdapter(requests.adapters.HTTPAdapter):
    """An HTTP adapter that applies the transport settings and counts the traffic."""

    def __init__(
        self,
        transport: Transport,
        pool_size: int,
        cleanup: ExitStack,
        kind_of: Callable[[Any], RequestKind | None],
    ) -> None:
        """`kind_of` classifies a request for the counters. It gives None for one not to count."""
        super().__init__(pool_maxsize=pool_size)
        self.pool_size = pool_size
        self._user_agent = transport.user_agent
        self._traffic = transport.traffic
        self._kind_of = kind_of
        chosen = {
            "verify": tls.trusted(transport, cleanup),
            "cert": tls.client_certificate(transport),
        }
        self.tls: dict[str, Any] = {
            name: value for name, value in chosen.items() if value is not None
        }

    def serve(self, session: requests.Session) -> None:
        """Take over all requests of a session."""
        for scheme in ("http://", "https://"):
            session.mount(scheme, self)

    def send(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        # As a stream, the timeout applies to each block. As bytes, it would limit the whole upload.
        if isinstance(request.body, bytes):
            request.body = io.BytesIO(request.body)
        if self._user_agent:
            request.headers["User-Agent"] = self._user_agent
        sent = int(request.headers.get("Content-Length", 0))
        self._traffic.count(self._kind_of(request), sent=sent)
        response = self._respond(request, *arguments, **settings | self.tls)
        self._traffic.count(None, received=response.raw.length_remaining or 0)
        return response

    def _respond(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        return super().send(request, *arguments, **settings)
