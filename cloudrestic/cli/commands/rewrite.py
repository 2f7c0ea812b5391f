"""The `rewrite` command, which copies snapshots without some files, or with new metadata."""

from cloudrestic import RewriteOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix rewrite --exclude secrets.env --forget")
@takes("options", RewriteOptions)
def command(cli: Invocation, options: RewriteOptions) -> None:
    """Save copies of snapshots without some files, or with another host or time.

    Without SNAPSHOTS, this rewrites all snapshots that pass the filter. The data of removed files
    stays in the repository until the originals are forgotten and a prune has run.
    """
    console = cli.console
    with cli.open() as repo:
        changed = repo.rewrite(options)
    if console.json:
        for old, new in changed.items():
            ids = {"old_snapshot_id": old, "new_snapshot_id": new and new.id}
            console.document({"message_type": "changed", **ids})
        console.document({"message_type": "summary", "changed_snapshots": len(changed)})
    verb = "would modify" if options.dry_run else "modified"
    console.info(f"{verb} {plural(len(changed), 'snapshot')}")
