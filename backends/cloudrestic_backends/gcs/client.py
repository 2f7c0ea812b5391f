"""Creates the google-cloud-storage client, with its credentials and its HTTP session."""

import os
import re
from contextlib import ExitStack
from typing import Any, NamedTuple

import google.auth
import google.oauth2.credentials
import requests
import urllib3.exceptions
from google.auth.credentials import AnonymousCredentials, Credentials, with_scopes_if_required
from google.auth.exceptions import GoogleAuthError
from google.auth.transport.requests import AuthorizedSession, Request
from google.cloud import storage
from google.oauth2 import service_account

from cloudrestic_backends.base import Location, Transport
from cloudrestic_backends.bucket import transcoded
from cloudrestic_backends.errors import DeniedError
from cloudrestic_backends.network.ranges import announced_length, cut_short, wrong_range
from cloudrestic_backends.network.sessions import TransportAdapter
from cloudrestic_backends.network.thin.handover import Handover
from cloudrestic_backends.options import Options, expect_credentials
from cloudrestic_backends.traffic import RequestKind

CREDENTIALS_HINT = (
    "set GOOGLE_APPLICATION_CREDENTIALS to a key file or GOOGLE_ACCESS_TOKEN to a token,"
    " or run `gcloud auth application-default login`"
)
_SCOPES = ["https://www.googleapis.com/auth/devstorage.full_control"]
"""Setting a retention needs this scope. The account's roles still limit what is allowed."""


class _Adapter(TransportAdapter):
    """An adapter that checks ranges. The library checks neither their start nor their length."""

    def __init__(self, transport: Transport, pool_size: int, cleanup: ExitStack) -> None:
        super().__init__(transport, pool_size, cleanup, _kind_of)
        self.handover = Handover()

    def send(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        response = super().send(request, *arguments, **settings)
        if response.status_code == 416:  # After this status, fake-gcs-server disconnects silently.
            response.close()
        wanted = re.match(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if wanted and response.status_code in (200, 206):
            try:
                _check_range(response, int(wanted[1]), int(wanted[2]) if wanted[2] else None)
            except BaseException:
                response.close()
                raise
        return response

    def _respond(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        """Answer with the thin path's reply, if there is one and this is no request for a token."""
        try:
            raw = self.handover.take(request.method) if _kind_of(request) else None
        except urllib3.exceptions.InvalidHeader as error:  # `requests` makes it a `ValueError`.
            raise requests.exceptions.InvalidHeader(error) from error
        if raw is not None:
            return self.build_response(request, raw)
        return super()._respond(request, *arguments, **settings)


class Connection(NamedTuple):
    """A `storage.Client`, and the parts that it was built from."""

    client: Any
    session: Any
    adapter: _Adapter
    token_request: Request


def _check_range(response: Any, first: int, last: int | None) -> None:
    url, headers, raw = response.url.partition("?")[0], response.headers, response.raw
    is_gzip = headers.get("x-goog-stored-content-encoding") == "gzip"
    if is_gzip and "Content-Encoding" not in headers:
        raise transcoded(url)
    length = announced_length(headers.get("Content-Range"), first, url)
    if last is not None and (raw.length_remaining or 0) > last + 1 - first:
        raise wrong_range(url)
    if length is not None and not raw.chunked:
        if raw.length_remaining not in (None, length):
            raise cut_short(url)
        # urllib3 raises if the body ends short of this undocumented attribute. Nothing else can
        # check a body without Content-Length, as the library reads it later.
        raw.length_remaining = length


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


def connect(options: Options, location: Location, pool_size: int, cleanup: ExitStack) -> Connection:
    """Create a `storage.Client`. Its HTTP sessions are closed with `cleanup`."""
    transport, own = location.transport, _own_credentials(location)
    endpoint = options.text("endpoint")
    project = options.text("project") or os.environ.get("GOOGLE_PROJECT_ID")
    is_emulator = not endpoint and bool(os.environ.get("STORAGE_EMULATOR_HOST"))
    is_anonymous = options.flag("unsafe-anonymous-auth") or is_emulator
    key_file, token = options.path("credentials-file"), options.text("access-token")
    options.reject_unknown()
    try:
        credentials, found_project = own or _credentials(key_file, token, is_anonymous)
    except (GoogleAuthError, ValueError, OSError, AttributeError) as error:
        # The library's message is not shown, because it can quote the key file.
        source = key_file or os.environ.get("GOOGLE_APPLICATION_CREDENTIALS")
        source = "the given text" if source and "{" in source else source  # It may be the key.
        cause = f"{source} is missing, or is not a key file" if source else "none were found"
        raise DeniedError(f"cannot load credentials for GCS: {cause}", CREDENTIALS_HINT) from error
    for_tokens = cleanup.enter_context(requests.Session())
    token_request = Request(for_tokens)
    session = cleanup.enter_context(AuthorizedSession(credentials, auth_request=token_request))
    adapter = _Adapter(transport, pool_size, cleanup)
    adapter.serve(session)
    adapter.serve(for_tokens)
    # Otherwise the library requests the bucket's metadata, which needs an extra permission.
    # The client has no argument for this.
    os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    client = storage.Client(
        project=project or found_project,
        credentials=credentials,
        # This argument is private, but no other one sets the pool size, TLS files or an adapter.
        _http=session,
        client_options={"api_endpoint": endpoint} if endpoint else None,
    )
    return Connection(client, session, adapter, token_request)


def _own_credentials(location: Location) -> tuple[Any, Any] | None:
    """Return the caller's credentials object and its project, if there is one."""
    if (own := location.credentials) is None:
        return None
    rivals = "credentials-file", "access-token", "unsafe-anonymous-auth"
    is_fit = isinstance(own, Credentials)
    expect_credentials(location, is_fit, "a google.auth.credentials.Credentials", *rivals)
    return with_scopes_if_required(own, _SCOPES), getattr(own, "project_id", None)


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
