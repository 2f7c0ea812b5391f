"""The `list` command, which prints the IDs of a repository's files or blobs."""

from contextlib import closing

import click

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.operations.browse import FileKind

_KINDS: dict[str, FileKind] = {
    "packs": "pack",
    "index": "index",
    "snapshots": "snapshot",
    "keys": "key",
    "locks": "lock",
}


@decorators.command(example="-r s3://bucket/prefix list snapshots")
@click.argument("kind", type=click.Choice(["blobs", *_KINDS]))
def command(cli: Invocation, kind: str) -> None:
    """Print the IDs of the repository's files or blobs."""
    with cli.open() as repo:
        if kind != "blobs":
            for id in repo.file_ids(_KINDS[kind]):
                cli.console.result(id)
            return
        with closing(repo.blob_ids()) as blobs:
            for type, id in blobs:
                cli.console.result(f"{type} {id}")
