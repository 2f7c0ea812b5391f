"""The `migrate` command, which upgrades the format of a repository."""

from collections.abc import Sequence

import click

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.operations.migrate.options import DESCRIPTIONS, Migration


@decorators.command(example="-r s3://bucket/prefix migrate s3_layout")
@click.argument("names", nargs=-1, type=click.Choice(list(DESCRIPTIONS)))
@click.option(
    "-f", "--force", is_flag=True, help="Upgrade the version without checking the repository first."
)
def command(cli: Invocation, names: Sequence[Migration], force: bool) -> None:
    """Apply migrations, or list the ones that the repository can take.

    To finish a migration that was interrupted, run it again.
    """
    console = cli.console
    with cli.open() as repo:
        for name in names:
            applied = repo.migrate(name, force=force, progress=StatusReporter(console))
            console.info(f"migration {name}: {'success' if applied else 'nothing to do'}")
            if console.json:
                console.document({"message_type": "migration", "name": name, "applied": applied})
        if names:
            return
        available = repo.migrations()
    if console.json:
        console.document([{"name": name, "description": DESCRIPTIONS[name]} for name in available])
        return
    console.result("available migrations:" if available else "no migrations found")
    for name in available:
        console.result(f"  {name:17}{DESCRIPTIONS[name]}")
