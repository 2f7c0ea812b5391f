from typing import Any

import click

import cloudrestic
from cloudrestic import CopyOptions, Repository, Vault
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.cli.shared_options import executor_option, filter_options
from cloudrestic.cli.vaults import open_vault, vault_options
from cloudrestic.runtime.text import byte_size, plural


@invocation.command(example="-r gs://new/repo copy --from-repo s3://old/repo latest")
@click.argument("snapshots", nargs=-1)
@click.option("--rechunk", is_flag=True, help="Cut large files as the destination does.")
@executor_option
@filter_options
@vault_options("from-")
@invocation.with_source
def command(
    cli: Invocation,
    source: SourceRepository,
    from_store: str | None,
    from_key_file: str | None,
    **flags: Any,
) -> None:
    """Copy snapshots from the repository --from-repo to -r, which has its own key.

    The default is all that pass the filter and are not there yet. The source may be a vault
    of early Kopia too.
    """
    options = CopyOptions(**flags)
    with _open(cli, source, from_store, from_key_file) as origin, cli.open() as repo:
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


def _open(
    cli: Invocation, source: SourceRepository, store: str | None, key_file: str | None
) -> Repository | Vault:
    url, common = source.credentials.url(), cli.common(source)
    if (
        store
        or key_file
        or (not cloudrestic.exists(url, **common) and cloudrestic.is_vault(url, **common))
    ):
        return open_vault(cli, store, key_file, source)
    return cli.open(source)
