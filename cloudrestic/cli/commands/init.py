from contextlib import nullcontext

import click

from cloudrestic import InputError, StoredSettings
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.shared_options import retention_options
from cloudrestic_backends.lifecycle import RetentionMode

_VERSIONS = {"1": 1, "2": 2, "latest": 2, "stable": 2}


@invocation.command(example="-r s3://bucket/prefix init")
@click.option(
    "--repository-version",
    type=click.Choice(list(_VERSIONS)),
    default="stable",
    help="2 compresses; 1 is for restic older than 0.14.",
)
@click.option(
    "--copy-chunker-params",
    is_flag=True,
    help="Cut files as --from-repo does, so that copies between the two deduplicate.",
)
@retention_options
@invocation.with_source
def command(
    cli: Invocation,
    repository_version: str,
    copy_chunker_params: bool,
    retention: float | None,
    retention_mode: RetentionMode | None,
    source: SourceRepository,
) -> None:
    """Create a repository."""
    if source.credentials.names_repository and not copy_chunker_params:
        raise InputError(
            "a second repository was named, but nothing is taken from it",
            "add --copy-chunker-params, or leave out --from-repo and $RESTIC_FROM_REPOSITORY",
        )
    if retention_mode and not retention:
        raise InputError("--retention-mode needs a period", "add --retention 30d, say")
    settings = None
    if retention:
        settings = StoredSettings(
            retention=retention, retention_mode=retention_mode or "governance"
        )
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
