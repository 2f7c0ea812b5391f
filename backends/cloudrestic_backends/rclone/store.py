"""Stores objects on any rclone remote, by running `rclone serve restic --stdio`."""

import re
import threading
from collections.abc import Mapping, Sequence

from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import LocationError, StoreError
from cloudrestic_backends.network.pipes import Pipes
from cloudrestic_backends.options import Options
from cloudrestic_backends.rclone.http2 import Http2
from cloudrestic_backends.rest.protocol import Response
from cloudrestic_backends.rest.store import RestProtocolStore

_ARGUMENTS = ["serve", "restic", "--stdio", "--b2-hard-delete"]
_PARAMETERS = re.compile(r""",(?:"[^"]*"|'[^']*'|[^:"'])+""")


class RcloneStore(RestProtocolStore):
    """A store that speaks the REST protocol to a child process of rclone."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        connections = options.connections(5)
        program, arguments = options.words("program"), options.words("args")
        options.reject_unknown()
        if not location.address or location.address.startswith("-"):
            raise LocationError("the rclone location names no remote", "write rclone:remote:path")
        command = [*(program or ["rclone"]), *(arguments or _ARGUMENTS), location.address]
        channel = _RcloneChannel(command, location.transport.stuck_timeout)
        super().__init__(f"rclone:{_without_parameters(location.address)}", channel, connections)


class _RcloneChannel:
    """The channel to rclone. It starts rclone at the first request, and again after a failure."""

    def __init__(self, command: Sequence[str], timeout: float) -> None:
        self._command = command
        self._timeout = timeout
        self._connection: Http2 | None = None
        self._has_responded = False
        self._mutex = threading.Lock()

    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: int
    ) -> Response:
        with self._mutex:
            if self._connection is None or self._connection.failure:
                self.close()
                self._connection = Http2(Pipes(self._command, self._timeout), self._timeout)
            connection = self._connection
        try:
            response = connection.request(method, path, headers, body, limit)
        except ConnectionError as error:
            cause = _without_parameters(str(error))
            if self._has_responded:
                raise ConnectionError(cause) from None
            raise StoreError(cause, "check the remote with `rclone lsd remote:`") from None
        self._has_responded = True
        return response

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()


def _without_parameters(text: str) -> str:
    """Mask a remote's inline settings, which can be secret, as in `:s3,secret_access_key=x:`."""
    return _PARAMETERS.sub(lambda match: ",***" if "=" in match[0] else match[0], text)
