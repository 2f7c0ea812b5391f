"""The `check` command, which verifies a repository."""

import click

from cloudrestic import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.cli import decorators
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter


@decorators.command(example="-r s3://bucket/prefix check --read-data-subset 5%")
@takes("options", CheckOptions)
@click.option("--check-unused", is_flag=True, hidden=True)
def command(cli: Invocation, options: CheckOptions, check_unused: bool) -> None:
    """Check that everything the snapshots need exists and is intact.

    Without --read-data, file data is checked only for its presence and size. With SNAPSHOTS or a
    filter, only the trees and data of those snapshots are read.
    """
    if check_unused:
        cli.console.warn(
            "--check-unused is deprecated and has no effect, as in restic;"
            " `cloudrestic prune --dry-run` reports how much data is unused"
        )
    with cli.open() as repo:
        try:
            result = repo.check(cli.with_time_left(options), progress=Reporter(cli.console))
        except CheckFailedError as error:
            _summarise(cli.console, cli.record(error.result))
            raise
    _summarise(cli.console, cli.record(result))


def _summarise(console: Console, result: CheckResult) -> None:
    console.close()
    if console.json:
        console.document(
            {
                "message_type": "summary",
                "num_errors": result.problem_count,
                "broken_packs": result.broken_packs or None,
                "suggest_repair_index": result.suggest_repair_index,
                "suggest_prune": result.suggest_prune,
            }
        )
    elif result.ok:
        console.info("no errors were found")
