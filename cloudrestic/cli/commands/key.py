from collections.abc import Callable
from typing import Any

import click

from cloudrestic import Repository
from cloudrestic.cli import invocation, units
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.config.credentials import new_password
from cloudrestic.format.ids import short
from cloudrestic.format.strings import shown


def _new_key_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--host", default="", metavar="NAME", help="The host to note in the key."),
        click.option("--user", default="", metavar="NAME", help="The user to note in the key."),
        click.option("--new-insecure-no-password", is_flag=True, help="Make the password empty."),
        click.option("--new-password-file", metavar="FILE", help="Read it here, and do not ask."),
    ):
        function = option(function)
    return function


@invocation.command(example="-r s3://bucket/prefix key list", name="list")
def list_keys(cli: Invocation) -> None:
    """List the keys. A star marks the one in use."""
    with cli.open() as repo:
        keys = repo.list_keys()
    if cli.console.json:
        cli.console.document(
            [
                {
                    "current": key.is_current,
                    "id": key.id,
                    "userName": key.username,
                    "hostName": key.hostname,
                    "created": units.local_time(key.created_ns),
                }
                for key in keys
            ]
        )
        return
    columns = {
        " ID": [[" *"[key.is_current] + short(key.id)] for key in keys],
        "User": [[shown(key.username)] for key in keys],
        "Host": [[shown(key.hostname)] for key in keys],
        "Created": [[units.local_time(key.created_ns)] for key in keys],
    }
    for line in table(columns):
        cli.console.result(line)


@invocation.command(example="-r s3://bucket/prefix key add --user ann")
@_new_key_options
def add(cli: Invocation, **flags: Any) -> None:
    """Add a password."""
    _save(cli, Repository.add_key, **flags)


@invocation.command(example="-r s3://bucket/prefix key passwd --new-password-file new.txt")
@_new_key_options
def passwd(cli: Invocation, **flags: Any) -> None:
    """Replace the password in use.

    The master key stays, so whoever has copied that or the old key file can still read all.
    """
    _save(cli, Repository.change_password, **flags)


@invocation.command(example="-r s3://bucket/prefix key remove 3fa1c2d9")
@click.argument("id")
def remove(cli: Invocation, id: str) -> None:
    """Remove a password other than the one in use."""
    with cli.open() as repo:
        cli.console.info(f"removed key {repo.remove_key(id)}")


def _save(
    cli: Invocation,
    method: Callable[..., str],
    new_password_file: str | None,
    new_insecure_no_password: bool,
    user: str,
    host: str,
) -> None:
    with cli.open() as repo:
        id = method(
            repo,
            new_password(new_password_file, is_empty=new_insecure_no_password),
            username=user,
            hostname=host,
            allow_empty_password=new_insecure_no_password,
        )
    if cli.console.verbosity >= 0:  # With --json too, as scripts written for restic expect.
        cli.console.result(f"saved new key with ID {id}")


command = invocation.group("Manage the passwords of a repository.", list_keys, add, passwd, remove)
