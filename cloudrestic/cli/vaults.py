"""Opens a vault from the flags of a command."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import cloudrestic
from cloudrestic import InputError
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import Reporter
from cloudrestic.config.credentials import Credentials
from cloudrestic.format.strings import shown
from cloudrestic.runtime.options import TEXT, DeclaredOptions, option
from cloudrestic.runtime.text_files import read_text

if TYPE_CHECKING:
    from cloudrestic import Vault


@dataclass(frozen=True, kw_only=True)
class VaultFlags(DeclaredOptions):
    """The flags that are needed to open a vault, beyond those for a repository."""

    store: str | None = option(
        None,
        TEXT,
        "The URL of the repository that holds the vault's data. It overrides the recorded one.",
        metavar="URL",
    )
    key_file: str | None = option(
        None,
        TEXT,
        "Use the vault's raw key, written in hex in this file, instead of a password.",
        metavar="FILE",
    )


class SecretArguments(TypedDict, total=False):
    """The argument that unlocks a vault: one of the two."""

    password: bytes
    key: bytes


def secret_for(
    credentials: Credentials, key_file: str | None, *, is_new: bool = False
) -> SecretArguments:
    if not key_file:
        return {"password": credentials.password(is_new=is_new)}
    try:
        return {"key": bytes.fromhex(read_text(key_file, "key file"))}
    except ValueError:
        raise InputError(
            f"{shown(key_file)} does not hold hex digits", "put only the key in it"
        ) from None


def open_vault(
    cli: Invocation, flags: VaultFlags, source: SourceRepository | None = None
) -> "Vault":
    """Open the command's vault, or the given source."""
    credentials = source.credentials if source else cli.credentials
    url, arguments = credentials.url(), cli.store_arguments(source)
    asks = credentials.must_ask and not flags.key_file
    # Do not prompt for a vault that is missing. Any password gives the right error.
    is_absent = asks and not cloudrestic.is_vault(url, **arguments)

    def attempt() -> "Vault":
        secret = (
            SecretArguments(password=b"") if is_absent else secret_for(credentials, flags.key_file)
        )
        return cloudrestic.open_vault(
            url, store=flags.store, progress=Reporter(cli.console), **secret, **arguments
        )

    return cli.retry_password(attempt, asks=asks)
