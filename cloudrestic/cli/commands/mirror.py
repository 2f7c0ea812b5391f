"""The `mirror` command, which copies a repository byte for byte to another store."""

import dataclasses

import cloudrestic
from cloudrestic import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.cli import decorators
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation, SourceRepository
from cloudrestic.cli.reporting import StatusReporter
from cloudrestic.runtime.text import byte_size, plural


@decorators.command(example="-r gs://new/repo mirror --from-repo s3://old/repo --verify")
@takes("options", MirrorOptions)
@decorators.takes_source
def command(cli: Invocation, options: MirrorOptions, source: SourceRepository) -> None:
    """Copy the repository --from-repo to the location -r, byte for byte.

    Run it again to resume after an interruption, or to bring the copy up to date. It never prompts
    for a password. If one is configured, it locks both repositories and checks that the source has
    lost no files.
    """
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
        _summarise(cli.console, cli.record(error.result), options)
        raise
    _summarise(cli.console, cli.record(result), options)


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
