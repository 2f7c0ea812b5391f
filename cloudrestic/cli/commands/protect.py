"""The `protect` command, which extends the retention of the files that snapshots need."""

import click

from cloudrestic import ProtectIncompleteError, ProtectResult
from cloudrestic.cli import decorators, units
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.format.strings import shown
from cloudrestic.format.times import json_time
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix protect")
@click.option("-n", "--dry-run", is_flag=True, help="Change nothing, and show the current dates.")
def command(cli: Invocation, dry_run: bool) -> None:
    """Extend the retention of every file that the snapshots need.

    New snapshots reuse old packs, whose retention expires earlier. Run this regularly, at intervals
    much shorter than the retention period.
    """
    with cli.open() as repo:
        try:
            result = repo.protect(dry_run=dry_run)
        except ProtectIncompleteError as error:
            _show(cli.console, cli.record(error.result), dry_run)
            raise
    _show(cli.console, cli.record(result), dry_run)


def _show(console: Console, r: ProtectResult, dry_run: bool) -> None:
    console.close()
    if console.json:
        dates = [{"id": p.snapshot.id, "safe_until": json_time(p.until_ns)} for p in r.snapshots]
        counts = {"files_needed": r.files_needed, "files_extended": r.files_extended}
        ending = {"num_errors": r.problem_count, "dry_run": dry_run}
        console.document({"message_type": "summary", "snapshots": dates, **counts, **ending})
        return
    columns = {
        "ID": [[p.snapshot.short_id] for p in r.snapshots],
        "Time": [[units.local_time(p.snapshot.time_ns)] for p in r.snapshots],
        "Host": [[shown(p.snapshot.hostname)] for p in r.snapshots],
        "Safe until": [
            [units.local_time(p.until_ns) if p.until_ns else "not safe"] for p in r.snapshots
        ],
    }
    for line in table(columns):
        console.info(line)
    verb = "would extend" if dry_run else "extended"
    console.info(f"{verb} the retention of {r.files_extended} of {plural(r.files_needed, 'file')}")
