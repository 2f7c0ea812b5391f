import ipaddress
from contextlib import suppress
from functools import partial
from typing import Any

import click

from cloudrestic import InputError, RepositoryNotFoundError
from cloudrestic.cli import invocation, textfiles
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.parsing import as_size
from cloudrestic.repository.storage import store_errors
from cloudrestic.views.rest_server.app import RestApp, Rules
from cloudrestic_backends.reliable import ReliableStore
from cloudrestic_backends.retry import Retry

_PATIENCE = 20.0
"""Clients retry too, so the server need not keep a thread waiting for long."""


@invocation.command(example="-r s3://bucket/prefix serve --htpasswd-file users --append-only")
@click.option(
    "--listen", default="127.0.0.1:8000", metavar="HOST:PORT", help="127.0.0.1:8000 by default."
)
@click.option("--htpasswd-file", metavar="FILE", help="The users, from `htpasswd -B`.")
@click.option("--no-auth", is_flag=True, help="Let anybody in who can connect.")
@click.option("--private-repos", is_flag=True, help="Keep each user to the path of their name.")
@click.option("--append-only", is_flag=True, help="Delete nothing but locks, and replace nothing.")
@click.option("--tls", is_flag=True, help="Speak HTTPS. The next two imply it.")
@click.option("--tls-cert", metavar="FILE", help="The server's certificate.")
@click.option("--tls-key", metavar="FILE", help="Its key.")
@click.option(
    "--max-body-size",
    default="256M",
    callback=as_size,
    metavar="SIZE",
    help="Of one upload; 256M by default.",
)
@click.option(
    "--threads",
    default=16,
    type=click.IntRange(1, 999),
    metavar="N",
    help="Requests at once; 16 by default.",
)
def command(cli: Invocation, **flags: Any) -> None:
    """Serve a store over restic's REST protocol.

    Clients reach it as rest:http://user:password@host:8000/name, and need no credentials for the
    store. The server needs no repository password.
    """
    try:
        from cloudrestic.views.rest_server.server import listening, parse_listen
        from cloudrestic.views.rest_server.users import Users
    except ImportError as error:
        raise InputError(
            f"serve needs the package {error.name}", "install cloudrestic with its extra [serve]"
        ) from error
    console = cli.console
    address, tls, users_file = parse_listen(flags["listen"]), _tls_files(flags), _users_file(flags)
    read_users = partial(textfiles.read_text, users_file, "htpasswd file")
    rules = Rules(
        users=Users(read_users, console.warn) if users_file else None,
        private_repos=flags["private_repos"],
        append_only=flags["append_only"],
        max_body=flags["max_body_size"] or Rules.max_body,
    )
    site = cli.site()
    with site.store:
        retry = Retry(patience=_PATIENCE, on_retry=lambda error, _: console.detail(str(error)))
        store = ReliableStore(site.store, retry, site.settings.transport)
        with suppress(RepositoryNotFoundError), store_errors():  # A client's `init` may create it.
            next(store.list("keys/"), None)
        app = RestApp(store, rules, console.warn, console.detail)
        with listening(
            app,
            address,
            threads=flags["threads"],
            max_body=rules.max_body,
            tls=tls,
            warn=console.warn,
        ) as (url, serve):
            if not tls and not _is_loopback(address[0]):
                console.warn("without --tls-cert, passwords cross the network unprotected")
            console.info(f"serving {store.url} at {url}")
            if console.json:
                console.event({"message_type": "listening", "url": url})
            with suppress(KeyboardInterrupt):
                serve()


def _users_file(flags: dict[str, Any]) -> str:
    if bool(flags["htpasswd_file"]) == flags["no_auth"]:
        raise click.UsageError("name the users with --htpasswd-file, or else give --no-auth")
    if flags["private_repos"] and flags["no_auth"]:
        raise click.UsageError("--private-repos needs users, so it cannot be used with --no-auth")
    return str(flags["htpasswd_file"] or "")


def _tls_files(flags: dict[str, Any]) -> tuple[str, str] | None:
    files = flags["tls_cert"], flags["tls_key"]
    if (flags["tls"] or any(files)) and not all(files):
        raise click.UsageError("TLS needs both --tls-cert and --tls-key")
    return files if all(files) else None


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
