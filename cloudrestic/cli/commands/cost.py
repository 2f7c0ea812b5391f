"""The `cost` command, which estimates the cost of storage and of a restore."""

from cloudrestic import CostOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.format.strings import shown
from cloudrestic.repository.storage.prices import money
from cloudrestic.runtime.text import byte_size


@decorators.command(example="-r s3://bucket/prefix cost --storage-class DEEP_ARCHIVE")
@takes("options", CostOptions)
def command(cli: Invocation, options: CostOptions) -> None:
    """Estimate the monthly storage bill, and the cost of restoring a whole snapshot.

    The estimates use a built-in table of list prices, which --prices overrides.
    """
    console = cli.console
    with cli.open() as repo:
        r = repo.cost(options)
    console.close()
    if console.json:
        fields = r.as_dict()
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
    console.result(f"These are estimates, based on {r.storage.prices}.")
