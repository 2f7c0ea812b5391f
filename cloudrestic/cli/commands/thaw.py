"""The `thaw` command, which requests archived packs so that they can be read."""

import dataclasses

import click

from cloudrestic import ThawOptions, ThawResult
from cloudrestic.cli import decorators, units
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.format.times import json_time
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix thaw latest --include /home/me --tier bulk")
@click.argument("snapshot", required=False)
@click.option(
    "--all", "everything", is_flag=True, help="Thaw all packs, as a mirror or a full check needs."
)
@click.option("--status", is_flag=True, help="Request nothing, and report whether all is ready.")
@takes("options", ThawOptions)
def command(
    cli: Invocation, snapshot: str | None, everything: bool, status: bool, options: ThawOptions
) -> None:
    """Request the archived packs that a restore would read.

    The provider makes them readable within hours. SNAPSHOT and the patterns work as for restore.
    """
    if (snapshot is None) != everything:
        raise click.UsageError("name a snapshot, or else give --all")
    console = cli.console
    options = dataclasses.replace(options, dry_run=options.dry_run or status)
    with cli.open() as repo:
        result = cli.record(repo.thaw(snapshot, options))
    console.close()
    if not result.packs_needed:
        console.warn(
            "no data was selected; patterns must match the paths that `cloudrestic ls` shows"
        )
    if console.json:
        fields = result.as_dict()
        del fields["snapshot"], fields["ready_until_ns"]
        more = {
            "snapshot_id": result.snapshot and result.snapshot.id,
            "ready_until": json_time(result.ready_until_ns),
        }
        console.document({"message_type": "summary", "dry_run": options.dry_run, **fields, **more})
    else:
        (console.result if status else console.info)(_verdict(result))


def _verdict(r: ThawResult) -> str:
    requested = f"requested {plural(r.packs_requested, 'pack')}; " * bool(r.packs_requested)
    if r.ready:
        until = f" until {units.local_time(r.ready_until_ns)}" * bool(r.ready_until_ns)
        return f"{requested}ready: {plural(r.packs_needed, 'pack')} can be read{until}"
    return (
        f"{requested}not ready: of {plural(r.packs_needed, 'pack')}, {r.packs_thawing} thawing"
        f" and {r.packs_archived} not requested"
    )
