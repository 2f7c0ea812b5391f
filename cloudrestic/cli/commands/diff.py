"""The `diff` command, which compares two snapshots."""

import dataclasses

import click

from cloudrestic import DiffResult
from cloudrestic.cli import decorators
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import byte_size, lossy_text


@decorators.command(example="-r s3://bucket/prefix diff 3fa1c2d9 latest")
@click.argument("source")
@click.argument("target")
@click.option("--metadata", is_flag=True, help="Also show changes of times, modes and owners.")
def command(cli: Invocation, source: str, target: str, metadata: bool) -> None:
    """Show what differs between two snapshots.

    Each path has a mark: + for added, - for removed, M for changed content, T for a changed type,
    U for changed metadata, and ? for changed content with unchanged metadata. Either snapshot may
    end in :some/folder.
    """
    console = cli.console
    with cli.open() as repo:
        result = repo.diff(source, target, metadata=metadata)
    console.info(f"comparing snapshot {result.source.short_id} to {result.target.short_id}:")
    console.info("")
    for change in result.changes if console.verbosity >= 0 else ():
        if console.json:
            fields = {"path": lossy_text(change.path), "modifier": change.modifier}
            console.document({"message_type": "change", **fields})
        else:
            console.result(f"{change.modifier:5}{shown(change.path)}")
    if console.json:
        names = {"source_snapshot": source, "target_snapshot": target}
        sides = {side: dataclasses.asdict(getattr(result, side)) for side in ("added", "removed")}
        changed = {"changed_files": result.changed_files}
        console.document({"message_type": "statistics", **names, **changed, **sides})
    else:
        _summarise(console, result)


def _summarise(console: Console, result: DiffResult) -> None:
    console.result("")
    for name in ("files", "dirs", "others", "data_blobs", "tree_blobs"):
        added, removed = getattr(result.added, name), getattr(result.removed, name)
        changed = f", {result.changed_files:5} changed" * (name == "files")
        title = name.replace("_", " ").title() + ":"
        console.result(f"{title:13}{added:5} new, {removed:5} removed{changed}")
    console.result(f"  Added:   {byte_size(result.added.bytes)}")
    console.result(f"  Removed: {byte_size(result.removed.bytes)}")
