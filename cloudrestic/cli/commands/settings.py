"""The `settings` command, which shows or changes the settings stored in a repository."""

import dataclasses
from typing import Any

import click
from click.core import ParameterSource

from cloudrestic import DamageError, Repository, StoredSettings
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.shared_options import (
    RetentionFlags,
    mode_without_period,
)
from cloudrestic.format.times import DAY


@decorators.command(example="-r s3://bucket/prefix settings --consistency-window 30s")
@takes("flags", RetentionFlags)
def command(cli: Invocation, flags: RetentionFlags) -> None:
    """Show or change the settings that the repository keeps for all clients.

    With --consistency-window, this stores the window. Use 0 for a store that never lags.
    """
    changes = flags.given
    source = click.get_current_context().get_parameter_source("consistency_window")
    window = cli.settings().consistency_window
    if source is ParameterSource.COMMANDLINE and window is not None:
        changes["consistency_window"] = window
    with cli.open() as repo:
        settings = _changed(cli, repo, changes) if changes else repo.stored_settings()
    if cli.console.json:
        cli.console.document(dataclasses.asdict(settings))
        return
    cli.console.result(f"consistency-window  {settings.consistency_window:g}s")
    if settings.retention:
        cli.console.result(f"retention           {settings.retention / DAY:g}d")
        cli.console.result(f"retention-mode      {settings.retention_mode}")
        if changes.keys() & {"retention", "retention_mode"}:
            cli.console.info(
                "this applies to new files; run `cloudrestic protect` for existing ones"
            )


def _changed(cli: Invocation, repo: Repository, changes: dict[str, Any]) -> StoredSettings:
    try:
        settings = dataclasses.replace(repo.stored_settings(), **changes)
    except DamageError:
        cli.console.warn(
            "the stored settings are damaged, so those that were not given now are reset"
        )
        settings = StoredSettings(**changes)
    if "retention_mode" in changes and not settings.retention:
        raise mode_without_period()
    repo.store_settings(settings)
    return settings
