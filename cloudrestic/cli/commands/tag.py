from collections.abc import Sequence
from typing import Any

import click

from cloudrestic import TagOptions
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.shared_options import filter_options
from cloudrestic.format.ids import short
from cloudrestic.runtime.text import plural


@invocation.command(example="-r s3://bucket/prefix tag --add keep latest")
@click.argument("snapshots", nargs=-1)
@click.option("--set", multiple=True, metavar="A,B", help="Replace all tags; '' removes them.")
@click.option("--add", multiple=True, metavar="A,B", help="Add these tags.")
@click.option("--remove", multiple=True, metavar="A,B", help="Remove these tags.")
@filter_options
def command(cli: Invocation, set: Sequence[str], **flags: Any) -> None:
    """Change the tags of the snapshots that are named, or of all that pass the filter.

    A snapshot that changes gets a new ID.
    """
    options = TagOptions(set=set or None, **flags)
    with cli.open() as repo:
        changed = repo.tag(options)
    console = cli.console
    for old, new in changed.items():
        console.detail(f"snapshot {short(old)} is now {new.short_id}")
        if console.json:
            ids = {"old_snapshot_id": old, "new_snapshot_id": new.id}
            console.document({"message_type": "changed", **ids})
    if console.json:
        console.document({"message_type": "summary", "changed_snapshots": len(changed)})
    console.info(
        f"modified {plural(len(changed), 'snapshot')}" if changed else "no snapshots were modified"
    )
