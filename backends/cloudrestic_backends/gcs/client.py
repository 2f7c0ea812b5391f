"""Creates the google-cloud-storage client, with its credentials and its HTTP session."""

import io
import os
import re
from contextlib import ExitStack
from typing import Any

import google.auth
import google.oauth2.credentials
import requests.adapters
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError
from google.auth.transport.requests import AuthorizedSession, Request
from google.cloud import storage
from google.oauth2 import service_account

from cloudrestic_backends.base import Transport
from cloudrestic_backends.errors import DeniedError
from cloudrestic_backends.network import tls
from cloudrestic_backends.network.ranges import announced_length, cut_short
from cloudrestic_backends.options import Options
from cloudrestic_backends.traffic import RequestKind
from cloudrestic_backends.wrappers.striping import STRIPES

CREDENTIALS_HINT = (
    "set GOOGLE_APPLICATION_CREDENTIALS to a key file or GOOGLE_ACCESS_TOKEN to a token,"
    " or run `gcloud auth application-default login`"
)
_SCOPES = ["https://www.googleapis.com/auth/devstorage.full_control"]
"""Setting a retention needs this scope. The account's roles still limit what is allowed."""


class _Adapter(requests.adapters.HTTPAdapter):
    """The HTTP adapter that applies the transport settings, counts traffic and checks ranges."""

    def __init__(self, transport: Transport, connections: int, cleanup: ExitStack) -> None:
        super().__init__(pool_maxsize=(STRIPES + 1) * connections + 4)
        self._user_agent = transport.user_agent
        self._traffic = transport.traffic
        chosen = {
            "verify": tls.trusted(transport, cleanup),
            "cert": tls.client_certificate(transport),
        }
        self._tls: dict[str, Any] = {
            name: value for name, value in chosen.items() if value is not None
        }

    def send(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        # As a stream, the timeout applies to each block. As bytes, it would limit the whole upload.
        if isinstance(request.body, bytes):
            request.body = io.BytesIO(request.body)
        if self._user_agent:
            request.headers["User-Agent"] = self._user_agent
        self._traffic.count(_kind_of(request), sent=int(request.headers.get("Content-Length", 0)))
        response = super().send(request, *arguments, **settings | self._tls)
        self._traffic.count(None, received=response.raw.length_remaining or 0)
        if response.status_code == 416:  # After this status, fake-gcs-server disconnects silently.
            response.close()
        # The library checks neither where a range starts nor whether it is complete.
        wanted = re.match(r"bytes=(\d+)-", request.headers.get("Range", ""))
        if wanted and response.status_code in (200, 206):
            url = request.url.partition("?")[0]
            length = announced_length(response.headers.get("Content-Range"), int(wanted[1]), url)
            if length is not None and not response.raw.chunked:
                if response.raw.length_remaining not in (None, length):
                    raise cut_short(url)
                # urllib3 raises if the body ends short of this undocumented attribute. Nothing
                # else can check a body without Content-Length, as the library reads it later.
                response.raw.length_remaining = length
        return response


def _kind_of(request: Any) -> RequestKind | None:
    """Classify a request for the traffic counters. A request for a token gives None."""
    path, _, query = request.path_url.partition("?")
    if "/storage/v1/" not in path:
        return None
    if request.method == "GET":
        return "get" if "alt=media" in query else "list" if path.endswith("/o") else "head"
    if "/rewriteTo/" in path:
        return "copy"
    if path.startswith("/upload/") or path.endswith("/compose"):
        return "put"
    return "delete" if request.method == "DELETE" else "other"


def connect(options: Options, transport: Transport, connections: int, cleanup: ExitStack) -> Any:
    """Create a `storage.Client`. Its HTTP sessions are closed with `cleanup`."""
    endpoint = options.text("endpoint")
    project = options.text("project") or os.environ.get("GOOGLE_PROJECT_ID")
    is_emulator = not endpoint and bool(os.environ.get("STORAGE_EMULATOR_HOST"))
    is_anonymous = options.flag("unsafe-anonymous-auth") or is_emulator
    key_file, token = options.text("credentials-file"), options.text("access-token")
    options.reject_unknown()
    try:
        credentials, found_project = _credentials(key_file, token, is_anonymous)
    except (GoogleAuthError, ValueError, OSError, AttributeError) as error:
        # The library's message is not shown, because it can quote the key file.
        source = key_file or os.environ.get("GOOGLE_APPLICATION_CREDENTIALS")
        cause = f"{source} is missing, or is not a key file" if source else "none were found"
        raise DeniedError(f"cannot load credentials for GCS: {cause}", CREDENTIALS_HINT) from error
    for_tokens = cleanup.enter_context(requests.Session())
    session = cleanup.enter_context(
        AuthorizedSession(credentials, auth_request=Request(for_tokens))
    )
    adapter = _Adapter(transport, connections, cleanup)
    for scheme in ("http://", "https://"):
        session.mount(scheme, adapter)
        for_tokens.mount(scheme, adapter)
    # Otherwise the library requests the bucket's metadata, which needs an extra permission.
    # The client has no argument for this.
    os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    return storage.Client(
        project=project or found_project,
        credentials=credentials,
        # This argument is private, but no other one sets the pool size, TLS files or an adapter.
        _http=session,
        client_options={"api_endpoint": endpoint} if endpoint else None,
    )


def _credentials(key_file: str | None, token: str | None, is_anonymous: bool) -> tuple[Any, Any]:
    """Return the credentials and their project. Store options override the environment."""
    if key_file:
        account = service_account.Credentials.from_service_account_file(key_file, scopes=_SCOPES)
        return account, account.project_id
    if token := token or (None if is_anonymous else os.environ.get("GOOGLE_ACCESS_TOKEN")):
        return google.oauth2.credentials.Credentials(token.strip()), None
    if is_anonymous:
        return AnonymousCredentials(), None
    return google.auth.default(scopes=_SCOPES)
