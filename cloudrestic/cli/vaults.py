"""Opening a vault from the command line."""

from typing import TYPE_CHECKING, Any

import click

import cloudrestic
from cloudrestic import InputError
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import Reporter
from cloudrestic.cli.shared_options import Decorator
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text_files import read_text

if TYPE_CHECKING:
    from cloudrestic import Vault


def vault_options(prefix: str = "") -> Decorator:
    store = click.option(
        f"--{prefix}store",
        metavar="URL",
        help="Where the vault's repository is, if not where it says.",
    )
    key = click.option(
        f"--{prefix}key-file",
        metavar="FILE",
        help="The vault's raw key in hex, for want of a password.",
    )
    return lambda function: store(key(function))


def secret_for(
    cli: Invocation, source: SourceRepository | None, key_file: str | None, *, is_new: bool = False
) -> dict[str, Any]:
    if not key_file:
        return {
            "password": (source.credentials if source else cli.credentials).password(is_new=is_new)
        }
    try:
        return {"key": bytes.fromhex(read_text(key_file, "key file"))}
    except ValueError:
        raise InputError(
            f"{shown(key_file)} does not hold hex digits", "put only the key in it"
        ) from None


def open_vault(
    cli: Invocation, store: str | None, key_file: str | None, source: SourceRepository | None = None
) -> "Vault":
    credentials = source.credentials if source else cli.credentials
    url, common = credentials.url(), cli.common(source)
    asks = credentials.must_ask and not key_file
    # If there is no vault, any password brings out the error that says so.
    is_absent = asks and not cloudrestic.is_vault(url, **common)

    def attempt() -> "Vault":
        secret = {"password": b""} if is_absent else secret_for(cli, source, key_file)
        return cloudrestic.open_vault(
            url, store=store, progress=Reporter(cli.console), **secret, **common
        )

    return cli.unlocking(attempt, asks=asks)
