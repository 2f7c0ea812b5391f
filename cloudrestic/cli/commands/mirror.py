import dataclasses
from typing import Any

import click

import cloudrestic
from cloudrestic import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.cli import invocation
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.cli.shared_options import executor_option, max_duration_option
from cloudrestic.runtime.text import byte_size, plural


@invocation.command(example="-r gs://new/repo mirror --from-repo s3://old/repo --verify")
@click.option("--delete", is_flag=True, help="Remove what the source no longer has.")
@click.option("--verify", is_flag=True, help="Read all of the destination back.")
@click.option("-n", "--dry-run", is_flag=True, help="Only count; with -v, name every file.")
@executor_option
@max_duration_option
@invocation.with_source
def command(cli: Invocation, source: SourceRepository, **flags: Any) -> None:
    """Copy the repository --from-repo to -r, byte for byte.

    It can be interrupted, and run again to catch up. It asks for no password; given one, it locks
    both ends and makes sure that the source has lost nothing.
    """
    options = MirrorOptions(**flags)
    credentials = source.credentials if not source.credentials.must_ask else cli.credentials
    try:
        result = cloudrestic.mirror(
            source.credentials.url(),
            cli.credentials.url(),
            options,
            password=None if credentials.must_ask else credentials.password(),
            key_hint=credentials.key_hint,
            source_options=cli.store_options(source),
            destination_options=cli.store_options(),
            settings=cli.settings(),
            progress=StatusReporter(cli.console),
        )
    except MirrorIncompleteError as error:
        _summarise(cli.console, cli.note(error.result), options)
        raise
    _summarise(cli.console, cli.note(result), options)


def _summarise(console: Console, r: MirrorResult, options: MirrorOptions) -> None:
    console.close()
    if console.json:
        counts = {k: v for k, v in dataclasses.asdict(r).items() if not k.startswith("problem")}
        ending = {"num_errors": r.problem_count, "dry_run": options.dry_run}
        console.document({"message_type": "summary", **counts, **ending})
    copied, deleted = ("would copy", "would delete") if options.dry_run else ("copied", "deleted")
    on_server = f", {r.files_copied_on_server} on the server" * bool(r.files_copied_on_server)
    console.info(
        f"{copied} {plural(r.files_copied, 'file')} / {byte_size(r.bytes_copied)}{on_server};"
        f" {r.files_skipped} were there already"
    )
    if r.files_verified:
        console.info(f"verified {plural(r.files_verified, 'file')}")
    if options.delete:
        console.info(f"{deleted} {plural(r.files_deleted, 'file')} / {byte_size(r.bytes_deleted)}")
