"""The `unlock` command, which removes stale locks."""

import click

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix unlock")
@click.option(
    "--remove-all",
    is_flag=True,
    help="Also remove the locks of processes that may still be running.",
)
def command(cli: Invocation, remove_all: bool) -> None:
    """Remove the locks of processes that have died."""
    with cli.open() as repo:
        if removed := repo.unlock(remove_all=remove_all):
            cli.console.info(f"successfully removed {plural(removed, 'lock')}")
