"""The `mount` command, which shows the snapshots as a read-only file system."""

from contextlib import suppress

import click

import cloudrestic
from cloudrestic import MountOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.format.strings import shown


@decorators.command(example="-r s3://bucket/prefix mount /mnt/backups")
@click.argument("directory")
@takes("options", MountOptions)
def command(cli: Invocation, directory: str, options: MountOptions) -> None:
    """Show the snapshots as a read-only file system, until Ctrl-C or umount."""
    with cli.open() as repo, cloudrestic.mount(repo, directory, options) as ended:
        cli.console.info(f"Now serving the repository at {shown(directory)}; Ctrl-C unmounts it")
        with suppress(KeyboardInterrupt):
            while not ended.wait(0.1):
                continue
