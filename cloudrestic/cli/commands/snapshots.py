from collections.abc import Sequence

import click

from cloudrestic import Snapshot, SnapshotFilter
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.parsing import as_group_by
from cloudrestic.cli.reporting import snapshot_json
from cloudrestic.cli.shared_options import filter_options
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.operations.snapshots import (
    GroupKey,
    check_group_by,
    describe_group,
    group_snapshots,
)
from cloudrestic.repository.snapshots import in_order


@invocation.command(example="-r s3://bucket/prefix snapshots --latest 1")
@click.argument("snapshots", nargs=-1)
@click.option("-c", "--compact", is_flag=True, help="Leave out the paths.")
@click.option(
    "--latest",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Only the last N for each host and paths.",
)
@click.option("--last", is_flag=True, hidden=True)  # restic's old name for --latest 1.
@click.option("-g", "--group-by", default="", callback=as_group_by, help="Of host,paths,tags.")
@filter_options
def command(
    cli: Invocation,
    snapshots: Sequence[str],
    compact: bool,
    latest: int,
    last: bool,
    group_by: Sequence[str],
    filter: SnapshotFilter,
) -> None:
    """List snapshots, oldest first."""
    check_group_by(group_by)
    with cli.open() as repo:
        found = repo.snapshots(*snapshots, filter=filter)
    if latest := latest or int(last):
        series = group_snapshots(found, group_by or ["host", "paths"]).values()
        found = sorted((s for members in series for s in members[-latest:]), key=in_order)
    groups = group_snapshots(found, group_by)
    if cli.console.json:
        cli.console.document(
            [_group_json(key, members) for key, members in groups.items()]
            if group_by
            else [snapshot_json(s) for s in found]
        )
        return
    for key, members in groups.items():
        if group_by:
            cli.console.result(f"snapshots for ({describe_group(key)}):")
        for line in snapshot_table(members, compact):
            cli.console.result(line)


def _group_json(key: GroupKey, members: Sequence[Snapshot]) -> object:
    fields = {"hostname": key.host or "", "paths": key.paths or None, "tags": key.tags or None}
    return {"group_key": fields, "snapshots": [snapshot_json(s) for s in members]}
