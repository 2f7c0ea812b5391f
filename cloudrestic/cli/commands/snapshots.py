import itertools
from collections.abc import Iterator, Sequence

import click

from cloudrestic import Snapshot, SnapshotFilter
from cloudrestic.cli import invocation, units
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.parsing import as_group_by
from cloudrestic.cli.reporting import snapshot_json
from cloudrestic.cli.shared_options import filter_options
from cloudrestic.format.strings import shown
from cloudrestic.operations.snapshots import GroupKey, check_group_by, group_snapshots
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
            cli.console.result(f"snapshots for ({_describe(key)}):")
        for line in _table(members, compact):
            cli.console.result(line)


def _group_json(key: GroupKey, members: Sequence[Snapshot]) -> object:
    fields = {"hostname": key.host or "", "paths": key.paths or None, "tags": key.tags or None}
    return {"group_key": fields, "snapshots": [snapshot_json(s) for s in members]}


def _describe(key: GroupKey) -> str:
    parts = {"host": None if key.host is None else [key.host], "tags": key.tags, "paths": key.paths}
    return ", ".join(
        f"{name} [{', '.join(map(shown, values))}]"
        for name, values in parts.items()
        if values is not None
    )


def _table(snapshots: Sequence[Snapshot], compact: bool) -> Iterator[str]:
    columns: dict[str, list[Sequence[str]]] = {
        "ID": [[s.short_id] for s in snapshots],
        "Time": [[units.local_time(s.time_ns)] for s in snapshots],
        "Host": [[shown(s.hostname)] for s in snapshots],
        "Tags": [list(map(shown, s.tags)) for s in snapshots],
    }
    if not compact:
        columns["Tags"] = [[",".join(tags)] for tags in columns["Tags"]]
        columns["Paths"] = [list(map(shown, s.paths)) for s in snapshots]
    if any(s.summary for s in snapshots):
        columns["Size"] = [
            [units.size(s.summary.total_bytes_processed)] if s.summary else [] for s in snapshots
        ]
    widths = [max(map(len, itertools.chain([title], *cells))) for title, cells in columns.items()]

    def line(texts: Sequence[str]) -> str:
        return "  ".join(map(str.ljust, texts, widths)).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    yield from (line(list(columns)), rule)
    for row in zip(*columns.values(), strict=True):
        yield from map(line, itertools.zip_longest(*row, fillvalue=""))
    yield from (rule, f"{len(snapshots)} snapshots")
