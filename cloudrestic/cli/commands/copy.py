"""The `copy` command, which copies snapshots from another repository or a vault."""

import cloudrestic
from cloudrestic import CopyOptions, Repository, Vault
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.flags import FlagSet
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.cli.second_repository import takes_repo2
from cloudrestic.cli.vaults import VaultFlags, open_vault
from cloudrestic.config.credentials import SOURCE_PREFIX
from cloudrestic.runtime.text import byte_size, plural


@decorators.command(example="-r gs://new/repo copy --from-repo s3://old/repo latest")
@takes("options", CopyOptions)
@takes("vault", FlagSet(VaultFlags, prefix=SOURCE_PREFIX))
@decorators.takes_source
@takes_repo2(as_destination=True)
def command(
    cli: Invocation, options: CopyOptions, vault: VaultFlags, source: SourceRepository
) -> None:
    """Copy snapshots from the repository --from-repo to the repository -r.

    The two repositories have their own keys. Without SNAPSHOTS, this copies all snapshots that
    pass the filter and were not copied before. The source may also be a vault of early Kopia.
    """
    with _open(cli, source, vault) as origin, cli.open() as repo:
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


def _open(cli: Invocation, source: SourceRepository, vault: VaultFlags) -> Repository | Vault:
    if not (vault.store or vault.key_file):
        try:
            return cli.open(source)
        except cloudrestic.RepositoryNotFoundError:
            if not cloudrestic.is_vault(source.credentials.url(), **cli.store_arguments(source)):
                raise
    return open_vault(cli, vault, source)
