import json
from collections import defaultdict
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

import click

import cloudrestic
from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    SnapshotFilter,
    VaultBackupOptions,
    VaultCheckFailedError,
    VaultCheckResult,
)
from cloudrestic.cli import invocation
from cloudrestic.cli.commands import backup as main_backup
from cloudrestic.cli.commands import restore as main_restore
from cloudrestic.cli.commands.ls import node_json
from cloudrestic.cli.global_options import credential_options
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.listing import long_line
from cloudrestic.cli.reporting import Reporter, snapshot_json
from cloudrestic.cli.shared_options import filter_options, gather_patterns, pattern_options
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.cli.vaults import open_vault, secret_for, vault_options
from cloudrestic.config.credentials import Credentials
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import plural
from cloudrestic.vault.blocks import DEFAULT_FORMAT, FORMATS
from cloudrestic.vault.ids import typable

_PASSWORD_OPTIONS = [o for o in credential_options("from-") if "password-" in o.opts[0]]


@invocation.command(example="-r /media/stick/vault vault init --store gs://bucket/shared")
@click.option(
    "--format",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    metavar="NAME",
    help=f"{DEFAULT_FORMAT} by default, or {', '.join(list(FORMATS)[1:])}.",
)
@click.option(
    "--join",
    metavar="VAULT",
    help="Share its repository. It takes --from-password-file or the like.",
)
@click.option("--from-key-file", metavar="FILE", help="That vault's raw key, in hex.")
@vault_options()
def init(
    cli: Invocation,
    format: str | None,
    join: str | None,
    store: str | None,
    key_file: str | None,
    **flags: Any,
) -> None:
    """Create a vault, and its repository: at --store, or else beside it."""
    url, common = cli.credentials.url(), cli.common()
    other = SourceRepository(
        Credentials(defaultdict(lambda: None, flags, from_repo=join), "from-"), cli.option_flags
    )
    with (
        open_vault(cli, store, flags["from_key_file"], other) if join else nullcontext() as joined,
        cloudrestic.init_vault(
            url,
            format=format,
            store=store,
            join=joined,
            progress=Reporter(cli.console),
            **secret_for(cli, None, key_file, is_new=True),
            **common,
        ) as vault,
    ):
        if cli.console.json:
            places = {"vault": vault.url, "store": vault.store_url}
            cli.console.document({"message_type": "initialized", **places, "format": vault.format})


init.params[3:3] = _PASSWORD_OPTIONS


@invocation.command(example="-r /media/stick/vault vault backup ~/projects")
@click.argument("path")
@pattern_options("exclude", "-e", "Leave out what matches")
@click.option("-x", "--one-file-system", is_flag=True, help="Do not cross into other file systems.")
@click.option("-H", "--host", envvar="RESTIC_HOST", help="The snapshot's host name. [$RESTIC_HOST]")
@click.option("--description", default="", help="A note for the snapshot.")
@click.option("-f", "--force", is_flag=True, help="Read every file, and mend damaged blocks.")
@vault_options()
def backup(
    cli: Invocation, path: str, store: str | None, key_file: str | None, **flags: Any
) -> None:
    """Save a directory or a file as a new snapshot.

    Exits with 3 if a snapshot was saved, but some files could not be read.
    """
    gather_patterns(flags, cli.console.warn)
    options = VaultBackupOptions(**flags)
    with open_vault(cli, store, key_file) as vault:
        try:
            result = vault.backup(path, options, progress=main_backup.BackupReporter(cli.console))
        except BackupIncompleteError as error:
            main_backup.summarise(cli, error.result, BackupOptions())
            raise
    main_backup.summarise(cli, result, BackupOptions())


@invocation.command(example="-r /media/stick/vault vault snapshots")
@filter_options
@vault_options()
def snapshots(
    cli: Invocation, filter: SnapshotFilter, store: str | None, key_file: str | None
) -> None:
    """List snapshots, oldest first."""
    with open_vault(cli, store, key_file) as vault:
        found = vault.snapshots(filter=filter)
    if cli.console.json:
        notes = [
            {k: json.loads(s.document).get(k, "") for k in ("handle", "description")} for s in found
        ]
        cli.console.document(
            [snapshot_json(s) | note for s, note in zip(found, notes, strict=True)]
        )
        return
    for line in snapshot_table(found, compact=False):
        cli.console.result(line)


@invocation.command(example="-r /media/stick/vault vault ls -l latest")
@click.argument("snapshot", default="latest")
@click.option("-l", "--long", is_flag=True, help="With mode, owner, size and time.")
@click.option("--ids", is_flag=True, help="With object IDs, which may hold the objects' keys.")
@filter_options
@vault_options()
def ls(cli: Invocation, snapshot: str, filter: SnapshotFilter, **flags: Any) -> None:
    """List the files in a snapshot.

    SNAPSHOT is the start of an ID, or `latest`, and may end in :some/folder.
    """
    console = cli.console
    with (
        open_vault(cli, flags["store"], flags["key_file"]) as vault,
        closing(vault.ls(snapshot, filter=filter)) as listing,
    ):
        for path, node, id in listing:
            if console.json:
                console.document(
                    node_json(path, node) | ({"object_id": id} if flags["ids"] else {})
                )
            else:
                line = long_line(path, node, human_readable=False) if flags["long"] else shown(path)
                console.result(f"{line}  {shown(typable(id))}" if flags["ids"] else line)


@invocation.command(example="-r /media/stick/vault vault show v0ccefd473b66567f")
@click.argument("object_id")
@vault_options()
def show(cli: Invocation, object_id: str, store: str | None, key_file: str | None) -> None:
    """Print an object: a file's content, or a directory's JSON.

    It takes an ID from `vault ls --ids`, or a handle from `vault snapshots --json`.
    """
    cli.console.verbosity = -1  # Standard output is for the data alone.
    with open_vault(cli, store, key_file) as vault, cli.console.raw_stream() as output:
        vault.show(object_id, output)


@invocation.command(example="-r /media/stick/vault vault restore latest --target out")
@click.argument("snapshot")
@click.option(
    "-t", "--target", required=True, metavar="DIR", help="It gets what the directory held."
)
@main_restore.selection_options
@filter_options
@vault_options()
def restore(
    cli: Invocation,
    snapshot: str,
    target: str,
    store: str | None,
    key_file: str | None,
    **flags: Any,
) -> None:
    """Restore a snapshot to a directory.

    SNAPSHOT is the start of an ID, or `latest`. SNAPSHOT:some/folder restores only that folder.
    """
    opening = partial(open_vault, cli, store, key_file)
    main_restore.restore_from(opening, cli, snapshot, target, flags)


@invocation.command(example="-r /media/stick/vault vault check")
@click.option("--quick", is_flag=True, help="Only look for the blocks of files; do not read them.")
@vault_options()
def check(cli: Invocation, quick: bool, store: str | None, key_file: str | None) -> None:
    """Read and verify all that the snapshots need."""
    with open_vault(cli, store, key_file) as vault:
        try:
            result = vault.check(quick=quick)
        except VaultCheckFailedError as error:
            _summarise_check(cli, error.result)
            raise
    _summarise_check(cli, result)


def _summarise_check(cli: Invocation, r: VaultCheckResult) -> None:
    console = cli.console
    cli.note(r)
    console.close()
    if console.json:
        counts = {"num_errors": r.problem_count, "snapshots": r.snapshots, "blocks": r.blocks}
        console.document({"message_type": "summary", **counts})
    elif r.ok:
        console.info(
            f"no errors were found in {plural(r.snapshots, 'snapshot')}"
            f" and {plural(r.blocks, 'block')}"
        )


command = invocation.group(
    "Work with a vault in the format of early Kopia.",
    init,
    backup,
    snapshots,
    ls,
    show,
    restore,
    check,
)
