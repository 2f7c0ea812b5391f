"""The `snapshots` command, which lists the snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass

import click

from cloudrestic import Snapshot, SnapshotFilter
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.operations.shared_options import CRITERIA
from cloudrestic.operations.snapshots import (
    GroupKey,
    describe_group,
    group_snapshots,
)
from cloudrestic.repository.snapshots import in_order
from cloudrestic.runtime.options import NUMBER, SWITCH, DeclaredOptions, option


@dataclass(frozen=True, kw_only=True)
class TableFlags(DeclaredOptions):
    """The flags that shape the list of snapshots."""

    compact: bool = option(False, SWITCH, "Do not show the paths.", flags="-c")
    latest: int = option(0, NUMBER, "Show only the last N snapshots of each host and set of paths.")
    group_by: Sequence[str] = option(
        (), CRITERIA, "Group the snapshots by any of host, paths and tags.", flags="-g"
    )


@decorators.command(example="-r s3://bucket/prefix snapshots --latest 1")
@click.argument("snapshots", nargs=-1)
@takes("flags", TableFlags)
@click.option("--last", is_flag=True, hidden=True)  # restic's old name for --latest 1.
@takes("filter", SnapshotFilter)
def command(
    cli: Invocation, snapshots: Sequence[str], flags: TableFlags, last: bool, filter: SnapshotFilter
) -> None:
    """List snapshots, oldest first."""
    group_by = flags.group_by
    with cli.open() as repo:
        found = repo.snapshots(*snapshots, filter=filter)
    if latest := flags.latest or int(last):
        series = group_snapshots(found, group_by or ["host", "paths"]).values()
        found = sorted((s for members in series for s in members[-latest:]), key=in_order)
    groups = group_snapshots(found, group_by)
    if cli.console.json:
        cli.console.document(
            [_group_json(key, members) for key, members in groups.items()]
            if group_by
            else [s.as_dict() for s in found]
        )
        return
    for key, members in groups.items():
        if group_by:
            cli.console.result(f"snapshots for ({describe_group(key)}):")
        for line in snapshot_table(members, flags.compact):
            cli.console.result(line)


def _group_json(key: GroupKey, members: Sequence[Snapshot]) -> object:
    fields = {"hostname": key.host or "", "paths": key.paths or None, "tags": key.tags or None}
    return {"group_key": fields, "snapshots": [s.as_dict() for s in members]}
