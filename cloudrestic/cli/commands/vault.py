"""The `vault` command, which works with vaults in the format of early Kopia."""

import dataclasses
import json
from contextlib import closing, nullcontext
from functools import partial

import click

import cloudrestic
from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    RestoreOptions,
    SnapshotFilter,
    VaultBackupOptions,
    VaultCheckFailedError,
    VaultCheckResult,
)
from cloudrestic.cli import decorators
from cloudrestic.cli.commands import backup as main_backup
from cloudrestic.cli.commands import restore as main_restore
from cloudrestic.cli.commands.ls import node_json
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.flags import FlagSet
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.listing import long_line
from cloudrestic.cli.reporting import Reporter
from cloudrestic.cli.shared_options import long_flag
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.cli.vaults import VaultFlags, open_vault, secret_for
from cloudrestic.config.credentials import SOURCE_PREFIX, Credentials
from cloudrestic.files.patterns import PATTERN_FLAGS
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import plural
from cloudrestic.vault.blocks import DEFAULT_FORMAT, FORMATS
from cloudrestic.vault.ids import typable

_JOIN_PASSWORD = FlagSet(
    Credentials, only=("password_file", "password_command", "password_secret"), prefix=SOURCE_PREFIX
)
_RESTORE_FLAGS = FlagSet(
    RestoreOptions, only=(*PATTERN_FLAGS, "overwrite", "delete", "max_delete", "dry_run", "filter")
)


@decorators.command(example="-r /media/stick/vault vault init --store gs://bucket/shared")
@click.option(
    "--format",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    metavar="NAME",
    help=f"The object format: {DEFAULT_FORMAT} (the default), {', '.join(list(FORMATS)[1:])}.",
)
@click.option(
    "--join",
    metavar="VAULT",
    help="Share the repository of this vault. The --from-* flags give its password or key.",
)
@click.option(
    "--from-key-file",
    metavar="FILE",
    help="Read the raw key of that vault, in hex, from this file.",
)
@takes("joining", _JOIN_PASSWORD)
@takes("flags", VaultFlags)
def init(
    cli: Invocation,
    format: str | None,
    join: str | None,
    from_key_file: str | None,
    joining: Credentials,
    flags: VaultFlags,
) -> None:
    """Create a vault and its repository, which is at --store or else beside the vault."""
    url, arguments = cli.credentials.url(), cli.store_arguments()
    credentials = dataclasses.replace(joining, repo=join, prefix=SOURCE_PREFIX)
    other = SourceRepository(credentials, cli.options.store_options)
    other_flags = VaultFlags(store=flags.store, key_file=from_key_file)
    with (
        open_vault(cli, other_flags, other) if join else nullcontext() as joined,
        cloudrestic.init_vault(
            url,
            format=format,
            store=flags.store,
            join=joined,
            progress=Reporter(cli.console),
            **secret_for(cli.credentials, flags.key_file, is_new=True),
            **arguments,
        ) as vault,
    ):
        if cli.console.json:
            places = {"vault": vault.url, "store": vault.store_url}
            cli.console.document({"message_type": "initialized", **places, "format": vault.format})


@decorators.command(example="-r /media/stick/vault vault backup ~/projects")
@click.argument("path")
@takes("options", VaultBackupOptions)
@takes("flags", VaultFlags)
def backup(cli: Invocation, path: str, options: VaultBackupOptions, flags: VaultFlags) -> None:
    """Save a directory or a file as a new snapshot.

    The exit code is 3 if a snapshot was saved, but some files could not be read.
    """
    with open_vault(cli, flags) as vault:
        try:
            result = vault.backup(path, options, progress=main_backup.BackupReporter(cli.console))
        except BackupIncompleteError as error:
            main_backup.summarise(cli, error.result, BackupOptions())
            raise
    main_backup.summarise(cli, result, BackupOptions())


@decorators.command(example="-r /media/stick/vault vault snapshots")
@takes("filter", SnapshotFilter)
@takes("flags", VaultFlags)
def snapshots(cli: Invocation, filter: SnapshotFilter, flags: VaultFlags) -> None:
    """List snapshots, oldest first."""
    with open_vault(cli, flags) as vault:
        found = vault.snapshots(filter=filter)
    if cli.console.json:
        notes = [
            {k: json.loads(s.document).get(k, "") for k in ("handle", "description")} for s in found
        ]
        cli.console.document([s.as_dict() | note for s, note in zip(found, notes, strict=True)])
        return
    for line in snapshot_table(found, compact=False):
        cli.console.result(line)


@decorators.command(example="-r /media/stick/vault vault ls -l latest")
@click.argument("snapshot", default="latest")
@long_flag
@click.option("--ids", is_flag=True, help="Also show object IDs, which may contain secret keys.")
@takes("filter", SnapshotFilter)
@takes("flags", VaultFlags)
def ls(
    cli: Invocation, snapshot: str, long: bool, ids: bool, filter: SnapshotFilter, flags: VaultFlags
) -> None:
    """List the files in a snapshot.

    SNAPSHOT is the start of an ID, or `latest`, and may end in :some/folder.
    """
    console = cli.console
    with open_vault(cli, flags) as vault, closing(vault.ls(snapshot, filter=filter)) as listing:
        for path, node, id in listing:
            if console.json:
                console.document(node_json(path, node) | ({"object_id": id} if ids else {}))
            else:
                line = long_line(path, node, human_readable=False) if long else shown(path)
                console.result(f"{line}  {shown(typable(id))}" if ids else line)


@decorators.command(example="-r /media/stick/vault vault show v0ccefd473b66567f")
@click.argument("object_id")
@takes("flags", VaultFlags)
def show(cli: Invocation, object_id: str, flags: VaultFlags) -> None:
    """Print an object: a file's content, or a directory's JSON.

    OBJECT_ID is an ID from `vault ls --ids`, or a handle from `vault snapshots --json`.
    """
    cli.console.verbosity = -1  # Standard output is for the data alone.
    with open_vault(cli, flags) as vault, cli.console.raw_stream() as output:
        vault.show(object_id, output)


@decorators.command(example="-r /media/stick/vault vault restore latest --target out")
@click.argument("snapshot")
@click.option(
    "-t",
    "--target",
    required=True,
    metavar="DIR",
    help="Restore the contents of the snapshot into this directory.",
)
@takes("options", _RESTORE_FLAGS)
@takes("flags", VaultFlags)
def restore(
    cli: Invocation,
    snapshot: str,
    target: str,
    options: RestoreOptions,
    flags: VaultFlags,
) -> None:
    """Restore a snapshot to a directory.

    SNAPSHOT is the start of an ID, or `latest`. SNAPSHOT:some/folder restores only that folder.
    """
    opening = partial(open_vault, cli, flags)
    main_restore.restore_from(opening, cli, snapshot, target, options)


@decorators.command(example="-r /media/stick/vault vault check")
@click.option("--quick", is_flag=True, help="Only check that the blocks of files exist.")
@takes("flags", VaultFlags)
def check(cli: Invocation, quick: bool, flags: VaultFlags) -> None:
    """Read and verify everything that the snapshots need."""
    with open_vault(cli, flags) as vault:
        try:
            result = vault.check(quick=quick)
        except VaultCheckFailedError as error:
            _summarise_check(cli, error.result)
            raise
    _summarise_check(cli, result)


def _summarise_check(cli: Invocation, r: VaultCheckResult) -> None:
    console = cli.console
    cli.record(r)
    console.close()
    if console.json:
        counts = {"num_errors": r.problem_count, "snapshots": r.snapshots, "blocks": r.blocks}
        console.document({"message_type": "summary", **counts})
    elif r.ok:
        console.info(
            f"no errors were found in {plural(r.snapshots, 'snapshot')}"
            f" and {plural(r.blocks, 'block')}"
        )


command = decorators.group(
    "Work with a vault in the format of early Kopia.",
    init,
    backup,
    snapshots,
    ls,
    show,
    restore,
    check,
)
