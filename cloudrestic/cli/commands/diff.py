"""The `diff` command, which compares a snapshot with another or with a bucket."""

import dataclasses

import click
from click.core import ParameterSource

from cloudrestic import DiffOptions, DiffResult
from cloudrestic.cli import decorators
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import byte_size, lossy_text, plural


@decorators.command(example="-r s3://bucket/prefix diff 3fa1c2d9 latest")
@click.argument("source")
@click.argument("target")
@click.option("--metadata", is_flag=True, help="Also show changes of times, modes and owners.")
@takes("options", DiffOptions)
def command(
    cli: Invocation, source: str, target: str, metadata: bool, options: DiffOptions
) -> None:
    """Show what differs between two snapshots, or between a snapshot and a bucket.

    Each path has a mark: + for added, - for removed, M for changed content, T for a changed type,
    U for changed metadata, and ? for changed content with unchanged metadata. Either snapshot may
    end in :some/folder. TARGET may be a bucket's URL, such as s3://bucket/prefix. No object is
    read then, so M means that it has another version.
    """
    console = cli.console
    if click.get_current_context().get_parameter_source("host") is ParameterSource.DEFAULT:
        # As in restic, $RESTIC_HOST does not apply here.
        options = dataclasses.replace(options, filter=dataclasses.replace(options.filter, hosts=()))
    with cli.open() as repo:
        result = repo.diff(source, target, options, metadata=metadata)
    new = result.target.short_id or shown(result.target.paths[0])
    console.info(f"comparing snapshot {result.source.short_id} to {new}:")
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
        changed |= {"not_covered": result.not_covered} if result.not_covered else {}
        console.document({"message_type": "statistics", **names, **changed, **sides})
    else:
        _summarise(console, result)


def _summarise(console: Console, result: DiffResult) -> None:
    console.result("")
    of_snapshots = ("others", "data_blobs", "tree_blobs") if result.target.id else ()
    for name in ("files", "dirs", *of_snapshots):
        added, removed = getattr(result.added, name), getattr(result.removed, name)
        changed = f", {result.changed_files:5} changed" * (name == "files")
        title = name.replace("_", " ").title() + ":"
        console.result(f"{title:13}{added:5} new, {removed:5} removed{changed}")
    console.result(f"  Added:   {byte_size(result.added.bytes)}")
    console.result(f"  Removed: {byte_size(result.removed.bytes)}")
    if not result.target.id and (others := sum(c.modifier == "U" for c in result.changes)):
        console.result(f"Other attributes: {plural(others, 'object')}")
    if result.not_covered:
        count = plural(result.not_covered, "object")
        console.result(f"Not shown: {count} that the backup did not cover")
