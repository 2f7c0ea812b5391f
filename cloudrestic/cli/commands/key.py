"""The `key` command, which lists, adds, changes and removes a repository's passwords."""

from collections.abc import Callable
from dataclasses import dataclass

import click

from cloudrestic import Repository
from cloudrestic.cli import decorators, units
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.config.credentials import new_password
from cloudrestic.format.ids import short
from cloudrestic.format.strings import shown
from cloudrestic.runtime.options import SWITCH, TEXT, DeclaredOptions, option


@dataclass(frozen=True, kw_only=True)
class NewKeyFlags(DeclaredOptions):
    """The flags that describe a new key."""

    new_password_file: str | None = option(
        None, TEXT, "Read the new password from this file instead of a prompt.", metavar="FILE"
    )
    new_insecure_no_password: bool = option(False, SWITCH, "Make the new password empty.")
    user: str = option("", TEXT, "Record this user name in the key.", metavar="NAME")
    host: str = option("", TEXT, "Record this host name in the key.", metavar="NAME")


@decorators.command(example="-r s3://bucket/prefix key list", name="list")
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


@decorators.command(example="-r s3://bucket/prefix key add --user ann")
@takes("flags", NewKeyFlags)
def add(cli: Invocation, flags: NewKeyFlags) -> None:
    """Add a password."""
    _save(cli, Repository.add_key, flags)


@decorators.command(example="-r s3://bucket/prefix key passwd --new-password-file new.txt")
@takes("flags", NewKeyFlags)
def passwd(cli: Invocation, flags: NewKeyFlags) -> None:
    """Replace the password in use.

    The master key does not change. Anyone who has a copy of it, or of the old key file and its
    password, can still read all data.
    """
    _save(cli, Repository.change_password, flags)


@decorators.command(example="-r s3://bucket/prefix key remove 3fa1c2d9")
@click.argument("id")
def remove(cli: Invocation, id: str) -> None:
    """Remove a password other than the one in use."""
    with cli.open() as repo:
        cli.console.info(f"removed key {repo.remove_key(id)}")


def _save(cli: Invocation, method: Callable[..., str], flags: NewKeyFlags) -> None:
    with cli.open() as repo:
        id = method(
            repo,
            new_password(flags.new_password_file, is_empty=flags.new_insecure_no_password),
            username=flags.user,
            hostname=flags.host,
            allow_empty_password=flags.new_insecure_no_password,
        )
    if cli.console.verbosity >= 0:  # With --json too, as scripts written for restic expect.
        cli.console.result(f"saved new key with ID {id}")


command = decorators.group("Manage the passwords of a repository.", list_keys, add, passwd, remove)
