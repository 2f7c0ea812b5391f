"""Creates the client of Microsoft's SDK, with its credentials and its HTTP session."""

import base64
import inspect
import logging
import os
import re
from contextlib import ExitStack
from functools import partial
from typing import Any
from urllib.parse import parse_qs

import requests
from azure.core.credentials import AzureNamedKeyCredential, AzureSasCredential
from azure.core.pipeline.transport import RequestsTransport
from azure.storage.blob import ContainerClient

from cloudrestic_backends.azure.account import Account
from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import DeniedError, LocationError
from cloudrestic_backends.network.pools import pool_size
from cloudrestic_backends.network.ranges import announced_length
from cloudrestic_backends.network.sessions import TransportAdapter
from cloudrestic_backends.options import Options, expect_credentials
from cloudrestic_backends.registry import load_class
from cloudrestic_backends.traffic import RequestKind

CREDENTIALS_HINT = "set AZURE_ACCOUNT_KEY or AZURE_ACCOUNT_SAS, or run `az login`"

_API_VERSION = "2023-11-03"
"""The SDK's own default can be newer than the service in some regions."""
_ONE_REQUEST = 5000 << 20
"""The most that one request can upload. The SDK is told never to split a smaller transfer."""

# Without a handler, Python prints the SDK's warnings, which repeat our errors at length.
logging.getLogger("azure").addHandler(logging.NullHandler())


class _Adapter(TransportAdapter):
    """An adapter that checks where a range starts, which the SDK does not."""

    def send(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        response = super().send(request, *arguments, **settings)
        wanted = re.match(r"bytes=(\d+)-", request.headers.get("x-ms-range", ""))
        if wanted and response.status_code in (200, 206):
            url = request.url.partition("?")[0]
            announced_length(response.headers.get("Content-Range"), int(wanted[1]), url)
        return response


def connect(
    account: Account,
    container: str,
    options: Options,
    location: Location,
    connections: int,
    cleanup: ExitStack,
) -> Any:
    """Create a `ContainerClient`. Its HTTP session is closed with `cleanup`."""
    transport, own = location.transport, _own_credential(location, account)
    forces_cli = options.flag("force-cli-credential") or os.environ.get(
        "AZURE_FORCE_CLI_CREDENTIAL", ""
    ).lower() in ("1", "t", "true")
    options.reject_unknown()
    session = cleanup.enter_context(requests.Session())
    _Adapter(transport, pool_size(connections), cleanup, partial(_kind_of, account.endpoint)).serve(
        session
    )
    http = RequestsTransport(
        session=session,
        session_owner=False,
        connection_timeout=min(60.0, transport.stuck_timeout),  # It also applies to sending.
        read_timeout=transport.stuck_timeout,
        connection_data_block_size=256 << 10,
    )
    return ContainerClient(
        account.endpoint,
        container,
        own or _secret_of(account) or _identity(account, http, forces_cli),
        api_version=_API_VERSION,
        transport=http,
        retry_total=0,
        max_single_put_size=_ONE_REQUEST,
        max_single_get_size=_ONE_REQUEST,
    )


def _own_credential(location: Location, account: Account) -> Any:
    if (own := location.credentials) is None:
        return None
    get_token = getattr(own, "get_token_info", None) or getattr(own, "get_token", None)
    gives_tokens = callable(get_token) and not inspect.iscoroutinefunction(get_token)
    expect_credentials(
        location,
        gives_tokens or isinstance(own, AzureNamedKeyCredential | AzureSasCredential),
        "a credential of azure.identity that is not async, an AzureNamedKeyCredential or an"
        " AzureSasCredential",
        *("account-key", "account-sas", "force-cli-credential"),
    )
    if gives_tokens:
        _expect_https(account)
    return own


def _expect_https(account: Account) -> None:
    if not account.endpoint.startswith("https:"):
        raise LocationError("Azure's tokens are sent only over HTTPS", CREDENTIALS_HINT)


def _secret_of(account: Account) -> AzureNamedKeyCredential | AzureSasCredential | None:
    if account.key:
        try:
            base64.b64decode(account.key, validate=True)
        except ValueError:
            raise DeniedError("the Azure account key is not base64", "copy it again") from None
        return AzureNamedKeyCredential(account.name, account.key)
    if account.sas and not re.fullmatch(r"(\w+=[!-~]*&)?sig=[!-~]+", account.sas):
        raise DeniedError("the Azure SAS is not a token", "give the part of its URL after the ?")
    return AzureSasCredential(account.sas) if account.sas else None


def _identity(account: Account, http: RequestsTransport, forces_cli: bool) -> Any:
    """Return a credential that gets tokens from Microsoft Entra ID, and renews them."""
    _expect_https(account)
    if forces_cli:
        return load_class("azure", "azure.identity:AzureCliCredential")()
    try:
        return load_class("azure", "azure.identity:DefaultAzureCredential")(transport=http)
    except ValueError as error:
        raise DeniedError(
            "cannot load credentials for Azure: an AZURE_* variable is not valid", CREDENTIALS_HINT
        ) from error


def _kind_of(endpoint: str, request: Any) -> RequestKind | None:
    """Classify a request for the traffic counters. A request for a token gives None."""
    if not request.url.lower().startswith(endpoint.lower()):
        return None
    kinds: dict[tuple[str, ...], RequestKind] = {
        ("GET",): "get",
        ("GET", "list"): "list",
        ("HEAD",): "head",
        ("PUT",): "put",
        ("PUT", "block"): "put",
        ("PUT", "blocklist"): "put",
        ("PUT", "tier"): "thaw",
        ("DELETE",): "delete",
    }
    component = parse_qs(request.url.partition("?")[2]).get("comp", [])
    return kinds.get((request.method, *component), "other")
