from typing import Any

import click

from cloudrestic import CopyOptions
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation, Source
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.cli.shared_options import executor_option, filter_options
from cloudrestic.runtime.text import byte_size, plural


@invocation.command(example="-r gs://new/repo copy --from-repo s3://old/repo latest")
@click.argument("snapshots", nargs=-1)
@click.option("--rechunk", is_flag=True, help="Cut large files as the destination does.")
@executor_option
@filter_options
@invocation.with_source
def command(cli: Invocation, source: Source, **flags: Any) -> None:
    """Copy snapshots from the repository --from-repo to -r, which has its own key.

    The default is all that pass the filter and are not there yet.
    """
    options = CopyOptions(**flags)
    with cli.open(source) as origin, cli.open() as repo:
        result = repo.copy_from(origin, options, progress=StatusReporter(cli.console))
    console = cli.console
    if console.json:
        for old, new in result.copied.items():
            ids = {"source_snapshot_id": old, "snapshot_id": new.id}
            console.document({"message_type": "copied", **ids})
        counts = {"snapshots_copied": len(result.copied), "snapshots_skipped": len(result.skipped)}
        console.document({"message_type": "summary", **counts, "bytes_added": result.bytes_added})
    console.info(
        f"copied {plural(len(result.copied), 'snapshot')}, adding {byte_size(result.bytes_added)};"
        f" {len(result.skipped)} were there already"
    )
