import dataclasses
from typing import Any

import click

from cloudrestic import CostOptions
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.shared_options import filter_options, tier_option
from cloudrestic.cli.tables import table
from cloudrestic.format.strings import shown
from cloudrestic.repository.storage.prices import PROVIDERS, money
from cloudrestic.runtime.text import byte_size


@invocation.command(example="-r s3://bucket/prefix cost --storage-class DEEP_ARCHIVE")
@click.argument("snapshot", default="latest")
@click.option("--provider", type=click.Choice(PROVIDERS), help="Whose prices, if not the store's.")
@click.option("--storage-class", metavar="CLASS", help="As if all data packs were in this one.")
@tier_option("--tier")
@filter_options
def command(cli: Invocation, **flags: Any) -> None:
    """Estimate the monthly bill, and the price of restoring a snapshot in full.

    The prices are list prices from a dated table, which --prices overrides.
    """
    console, options = cli.console, CostOptions(**flags)
    with cli.open() as repo:
        r = repo.cost(options)
    console.close()
    if console.json:
        fields = dataclasses.asdict(dataclasses.replace(r, snapshot=None))
        del fields["snapshot"]
        snapshot = {"snapshot_id": r.snapshot and r.snapshot.id}
        console.document({"message_type": "summary", "estimate": True, **fields, **snapshot})
        return
    columns = {
        "Class": [[shown(row.storage_class)] for row in r.classes],
        "Files": [[str(row.files)] for row in r.classes],
        "Size": [[byte_size(row.size)] for row in r.classes],
        "A month": [[money(row.monthly)] for row in r.classes],
    }
    for line in table(columns):
        console.result(line)
    currency = r.storage.currency
    console.result(f"storage: {money(r.storage.monthly)} {currency} a month")
    if r.snapshot and r.restore:
        console.result(f"restore of {r.snapshot.short_id}: {money(r.restore.total)} {currency}")
        for name, amount in r.restore.parts.items():
            console.result(f"  {name:12}{money(amount):>10}")
    console.result(f"These are estimates, by {r.storage.prices}.")
