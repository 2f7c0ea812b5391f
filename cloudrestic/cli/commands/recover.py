from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation


@invocation.command(example="-r s3://bucket/prefix recover")
def command(cli: Invocation) -> None:
    """Make a snapshot of all that no snapshot leads to.

    It undoes a mistaken `forget`, as long as no prune has run. It repairs the index first.
    """
    with cli.open() as repo:
        if repo.recover() is None:
            cli.console.info("no snapshot to save")
