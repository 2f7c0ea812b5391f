"""The `repair` command, which repairs the index, packs or snapshots."""

from collections.abc import Sequence

import click

from cloudrestic import RepairResult, RepairSnapshotsOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.errors import THEN_HEAL
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix repair index")
@click.option(
    "--read-all-packs",
    is_flag=True,
    help="Read the header of every pack, even if it agrees with the index.",
)
def index(cli: Invocation, read_all_packs: bool) -> None:
    """Rebuild the index from the packs in the store."""
    with cli.open() as repo:
        _summarise(cli.console, repo.repair_index(read_all_packs=read_all_packs))


@decorators.command(example="-r s3://bucket/prefix repair packs 3fa1c2d9...")
@click.argument("ids", nargs=-1)
def packs(cli: Invocation, ids: Sequence[str]) -> None:
    """Save the intact blobs of damaged packs, and remove those packs.

    A copy of each pack is kept in the working directory, as pack-ID.
    """
    with cli.open() as repo:
        _summarise(cli.console, repo.repair_packs([id.lower() for id in ids]))


@decorators.command(example="-r s3://bucket/prefix repair snapshots --forget")
@takes("options", RepairSnapshotsOptions)
def snapshots(cli: Invocation, options: RepairSnapshotsOptions) -> None:
    """Save copies of damaged snapshots without the data that is lost.

    In the copies, files lack their missing parts, and directories that cannot be read are empty.
    """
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
        cli.console.info("the damaged snapshots are still there; --forget removes them")


def _summarise(console: Console, r: RepairResult) -> None:
    console.info(f"done: {plural(r.packs_indexed, 'pack')} indexed, {r.packs_dropped} dropped")
    if r.blobs_salvaged or r.blobs_lost:
        console.info(f"{plural(r.blobs_salvaged, 'blob')} salvaged, {r.blobs_lost} lost")
    if r.packs_dropped:
        console.info(f"now run `cloudrestic check`; if it fails, {THEN_HEAL}")


command = decorators.group(
    "Repair a damaged repository.\n\nWork in this order. Repair the index. Repair the packs that"
    " `cloudrestic check --read-data` names. Run a backup, which stores again what the source"
    " still has. Last, repair the snapshots.",
    index,
    packs,
    snapshots,
)
