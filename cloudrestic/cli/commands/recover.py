"""The `recover` command, which makes a snapshot of the trees that no snapshot refers to."""

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation


@decorators.command(example="-r s3://bucket/prefix recover")
def command(cli: Invocation) -> None:
    """Make a snapshot of the trees that no snapshot refers to.

    This brings back the data of snapshots that were forgotten by mistake, as long as no prune has
    run. It repairs the index first.
    """
    with cli.open() as repo:
        if repo.recover() is None:
            cli.console.info("no snapshot to save")
