"""The `tag` command, which changes the tags of snapshots."""

from cloudrestic import TagOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.format.ids import short
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix tag --add keep latest")
@takes("options", TagOptions)
def command(cli: Invocation, options: TagOptions) -> None:
    """Change the tags of the named snapshots, or of all that pass the filter.

    A snapshot that changes gets a new ID.
    """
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
