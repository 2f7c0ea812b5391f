import dataclasses

import click
from click.core import ParameterSource

from cloudrestic import StoredSettings
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation


@invocation.command(example="-r s3://bucket/prefix settings --consistency-window 30s")
def command(cli: Invocation) -> None:
    """Show or change the settings that the repository keeps for all clients.

    With --consistency-window it stores that; 0 is for a store that never lags.
    """
    source = click.get_current_context().get_parameter_source("consistency_window")
    with cli.open() as repo:
        if source is ParameterSource.COMMANDLINE and cli.consistency_window is not None:
            settings = StoredSettings(consistency_window=cli.consistency_window)
            repo.store_settings(settings)
        else:
            settings = repo.stored_settings()
    if cli.console.json:
        cli.console.document(dataclasses.asdict(settings))
    else:
        cli.console.result(f"consistency-window  {settings.consistency_window:g}s")
