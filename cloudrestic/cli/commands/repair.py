from collections.abc import Sequence
from typing import Any

import click

from cloudrestic import RepairResult, RepairSnapshotsOptions
from cloudrestic.cli import invocation
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.shared_options import filter_options
from cloudrestic.errors import THEN_HEAL
from cloudrestic.runtime.text import plural


@invocation.command(example="-r s3://bucket/prefix repair index")
@click.option("--read-all-packs", is_flag=True, help="Read every pack's header, not only the odd.")
def index(cli: Invocation, read_all_packs: bool) -> None:
    """Make the index say what the packs hold."""
    with cli.open() as repo:
        _summarise(cli.console, repo.repair_index(read_all_packs=read_all_packs))


@invocation.command(example="-r s3://bucket/prefix repair packs 3fa1c2d9...")
@click.argument("ids", nargs=-1)
def packs(cli: Invocation, ids: Sequence[str]) -> None:
    """Replace damaged packs with what is intact of them.

    A copy of each is kept in the working directory, as pack-ID.
    """
    with cli.open() as repo:
        _summarise(cli.console, repo.repair_packs([id.lower() for id in ids]))


@invocation.command(example="-r s3://bucket/prefix repair snapshots --forget")
@click.argument("snapshots", nargs=-1)
@click.option("--forget", is_flag=True, help="Remove the damaged snapshots.")
@click.option("-n", "--dry-run", is_flag=True, help="Only show what would be left out.")
@filter_options
def snapshots(cli: Invocation, **flags: Any) -> None:
    """Save copies of damaged snapshots, without what is lost.

    Files lose their missing parts, and directories that cannot be read become empty.
    """
    options = RepairSnapshotsOptions(**flags)
    with cli.open() as repo:
        outcome = repo.repair_snapshots(options).snapshots
    if not outcome:
        cli.console.info(f"no snapshots {'would be' if options.dry_run else 'were'} modified")
        return
    if options.dry_run:
        cli.console.info(f"would modify {plural(len(outcome), 'snapshot')}")
    else:
        saved = sum(map(bool, outcome.values()))
        cli.console.info(f"repaired {saved} of {plural(len(outcome), 'damaged snapshot')}")
    if not (options.forget or options.dry_run):
        cli.console.info("the damaged ones are still there; --forget removes them")


def _summarise(console: Console, r: RepairResult) -> None:
    console.info(f"done: {plural(r.packs_indexed, 'pack')} indexed, {r.packs_dropped} dropped")
    if r.blobs_salvaged or r.blobs_lost:
        console.info(f"{plural(r.blobs_salvaged, 'blob')} salvaged, {r.blobs_lost} lost")
    if r.packs_dropped:
        console.info(f"now run `check`; if it fails, {THEN_HEAL}")


command = invocation.group(
    "Repair a damaged repository.\n\nIn this order: index, the packs that `check --read-data`"
    " names, a backup to store again what the source still has, and last snapshots.",
    index,
    packs,
    snapshots,
)
