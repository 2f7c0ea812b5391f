"""The `prune` command, which deletes the data that no snapshot needs."""

import dataclasses

import click

from cloudrestic import PruneOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation

repack_small_flag = click.option("--repack-small", is_flag=True, hidden=True, expose_value=False)
"""This flag is accepted and ignored: small packs are always repacked, as in restic 0.19."""


@decorators.command(example="-r s3://bucket/prefix prune --max-unused 10% --dry-run")
@takes("options", PruneOptions)
@repack_small_flag
def command(cli: Invocation, options: PruneOptions) -> None:
    """Delete the data that no snapshot needs.

    Backups can run while a prune plans and repacks. It deletes nothing if data that a snapshot
    needs is missing.
    """
    with cli.open() as repo:
        result = cli.record(repo.prune(options))
    if cli.console.json:
        summary = {"message_type": "summary", "dry_run": options.dry_run}
        cli.console.document(summary | dataclasses.asdict(result))
