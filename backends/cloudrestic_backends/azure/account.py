"""Finds the storage account, its endpoint and its secret, in the options and the environment."""

import os
import re
from dataclasses import dataclass, field

from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.options import Options

_NAMES_HINT = "set AZURE_ACCOUNT_NAME, or AZURE_STORAGE_CONNECTION_STRING"


@dataclass(frozen=True)
class Account:
    """What one source of settings says about an account. An empty field is not set."""

    name: str = ""
    endpoint: str = ""
    suffix: str = ""
    key: str = field(default="", repr=False)
    sas: str = field(default="", repr=False)


def find_account(named: str | None, options: Options) -> Account:
    """Return the account's name, endpoint and secret. `named` is the account in the URL, if any.

    The options come first, then restic's variables, and then the connection string. A source that
    names another account is ignored, so that its secret goes to no other account.
    """
    own = ("account-name", "endpoint", "endpoint-suffix", "account-key", "account-sas")
    restics = ("ACCOUNT_NAME", "", "ENDPOINT_SUFFIX", "ACCOUNT_KEY", "ACCOUNT_SAS")
    given = [
        Account(*((options.text(name) or "").strip() for name in own)),
        _from_connection_string(options.text("connection-string"), "azure.connection-string"),
    ]
    variable = "AZURE_STORAGE_CONNECTION_STRING"
    sources = [
        *given,
        Account(*(name and os.environ.get(f"AZURE_{name}", "").strip() for name in restics)),
        _from_connection_string(os.environ.get(variable), f"${variable}"),
    ]
    name = named or next((source.name for source in sources if source.name), "")
    if not re.fullmatch("[a-z0-9]{3,24}", name):
        problem = "has no valid name" if name else "is not named"
        raise LocationError(f"the Azure storage account {problem}", _NAMES_HINT)
    if any(source.name not in ("", name) for source in given):
        raise LocationError("the location and its options name two Azure accounts", "keep one")
    sources = [source for source in sources if source.name in ("", name)]
    place = next((s for s in sources if s.endpoint or s.suffix), Account(suffix="core.windows.net"))
    endpoint = (place.endpoint or f"https://{name}.blob.{place.suffix}").rstrip("/")
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./-]*)?", endpoint, re.ASCII):
        raise LocationError(
            "the Azure endpoint is not valid", "give https://host[:port][/account], with no query"
        )
    secret = next((source for source in sources if source.key or source.sas), Account())
    return Account(name, endpoint, key=secret.key, sas=secret.sas.removeprefix("?"))


def _from_connection_string(text: str | None, origin: str) -> Account:
    """Parse `Name=value;…`. Errors do not quote it, as it holds the secret."""
    pairs = [part.strip().partition("=") for part in (text or "").split(";") if part.strip()]
    fields = {name.lower(): value for name, _, value in pairs}
    name, endpoint = fields.get("accountname", ""), fields.get("blobendpoint", "")
    if pairs and not (all(equals for _, equals, _ in pairs) and (name or endpoint)):
        raise LocationError(
            f"{origin} is not a connection string with an AccountName or a BlobEndpoint",
            "copy it from the storage account's access keys, and quote it in a shell",
        )
    if endpoint and not name:  # The connection string of a SAS has only endpoints.
        match = re.match(r"https?://(?:[^/]+/(\w+)|(\w+))", endpoint)
        name = (match[1] or match[2]) if match else ""
    key, sas = fields.get("accountkey", ""), fields.get("sharedaccesssignature", "")
    return Account(name, endpoint, fields.get("endpointsuffix", ""), key, sas)
