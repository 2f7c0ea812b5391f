"""The `init` command, which creates a repository."""

from contextlib import nullcontext

import click

from cloudrestic import InputError, StoredSettings
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.second_repository import takes_repo2
from cloudrestic.cli.shared_options import (
    RetentionFlags,
    mode_without_period,
)

_VERSIONS = {"1": 1, "2": 2, "latest": 2, "stable": 2}


@decorators.command(example="-r s3://bucket/prefix init")
@click.option(
    "--repository-version",
    type=click.Choice(list(_VERSIONS)),
    default="stable",
    help="The repository format. Version 2, the default, compresses data. restic before 0.14"
    " needs version 1.",
)
@click.option(
    "--copy-chunker-params",
    is_flag=True,
    help="Split files into chunks as --from-repo does, so that copies between the two repositories"
    " deduplicate.",
)
@takes("flags", RetentionFlags)
@decorators.takes_source
@takes_repo2(as_destination=False)
def command(
    cli: Invocation,
    repository_version: str,
    copy_chunker_params: bool,
    flags: RetentionFlags,
    source: SourceRepository,
) -> None:
    """Create a repository."""
    if source.credentials.names_repository and not copy_chunker_params:
        named = "--from-repo and $RESTIC_FROM_REPOSITORY"
        if source.credentials.suffix:
            named = "--repo2 and $RESTIC_REPOSITORY2"
        raise InputError(
            "a second repository was named, but nothing is taken from it",
            f"add --copy-chunker-params, or leave out {named}",
        )
    if flags.retention_mode and not flags.retention:
        raise mode_without_period()
    settings = StoredSettings(**flags.given) if flags.retention else None
    with (
        cli.open(source) if copy_chunker_params else nullcontext() as model,
        cli.init(
            version=_VERSIONS[repository_version], chunker_like=model, stored_settings=settings
        ) as repo,
    ):
        if cli.console.json:
            cli.console.document(
                {"message_type": "initialized", "id": repo.id, "repository": repo.url}
            )
