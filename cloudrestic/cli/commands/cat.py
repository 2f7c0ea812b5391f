"""The `cat` command, which prints one file or blob of a repository."""

from typing import get_args

import click
import msgspec

from cloudrestic import DamageError, SnapshotFilter
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.flags import FlagSet
from cloudrestic.cli.invocation import Invocation
from cloudrestic.operations.browse import CatKind


@decorators.command(example="-r s3://bucket/prefix cat tree latest:home")
@click.argument("kind", type=click.Choice(get_args(CatKind)))
@click.argument("id", required=False)
@takes("filter", FlagSet(SnapshotFilter, only=["at"]))
def command(cli: Invocation, kind: CatKind, id: str | None, filter: SnapshotFilter) -> None:
    """Print a file or blob of the repository, decrypted.

    Name a tree as SNAPSHOT[:folder]. Take care with masterkey: it prints the secret that decrypts
    the whole repository.
    """
    if (id is None) != (kind in ("config", "masterkey")):
        raise click.UsageError(f"`cat {kind}` takes {'an' if id is None else 'no'} ID")
    with cli.open() as repo:
        data = repo.cat(kind, id or "", filter=filter)
    if kind in ("pack", "blob", "tree"):
        cli.console.raw(data)
    elif kind == "index":
        cli.console.raw(data + b"\n")
    else:
        try:
            cli.console.raw(msgspec.json.format(data, indent=2) + b"\n")
        except (msgspec.DecodeError, RecursionError) as error:
            raise DamageError(f"the {kind} is not valid JSON: {error}") from None
