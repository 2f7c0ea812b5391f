import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import click

from cloudrestic import (
    ItemDone,
    Problem,
    Progress,
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.cli import invocation, units
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter, item_problem, json_path, without_zeros
from cloudrestic.cli.shared_options import (
    bucket_option,
    days_option,
    filter_options,
    gather_patterns,
    max_duration_option,
    pattern_options,
    tier_option,
)
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.options import Overwrite
from cloudrestic.repository.snapshots import ImpliedFilter
from cloudrestic.runtime.paths import absolute
from cloudrestic.runtime.text import byte_size, plural
from cloudrestic_backends.bucket import is_bucket_url

if TYPE_CHECKING:
    from cloudrestic import Repository, Vault


def selection_options(function: Callable[..., None]) -> Callable[..., None]:
    """What is restored, and what happens to the files that are there."""
    options = [
        pattern_options("include", "-i", "Restore only what matches"),
        pattern_options("exclude", "-e", "Leave out what matches"),
        click.option(
            "--overwrite",
            type=click.Choice(get_args(Overwrite)),
            default="always",
            help="What to do with files that exist. if-changed trusts equal size and mtime.",
        ),
        click.option(
            "--delete",
            is_flag=True,
            help="Delete what the snapshot does not have, except what its backup could not read"
            " and, in a bucket, what it excluded.",
        ),
        click.option(
            "--dry-run", is_flag=True, help="Change nothing. With -vv, show what would be."
        ),
    ]
    for option in reversed(options):
        function = option(function)
    return function


@invocation.command(example="-r s3://bucket/prefix restore latest --target out")
@click.argument("snapshot")
@click.option(
    "-t", "--target", required=True, metavar="DIR", help="Or s3:// or gs://bucket/prefix."
)
@selection_options
@click.option("--sparse", is_flag=True, help="Leave holes in new files where they hold zeros.")
@click.option("--verify", is_flag=True, help="Read every file back.")
@click.option("--include-xattr", multiple=True, metavar="PATTERN", help="Only these attributes.")
@click.option("--exclude-xattr", multiple=True, metavar="PATTERN", help="Not these attributes.")
@click.option("--ownership-by-name", is_flag=True, help="Look owners up by name, not by number.")
@click.option("--thaw", is_flag=True, help="Request what is archived, and wait for it.")
@tier_option("--thaw-tier")
@days_option("--thaw-days")
@bucket_option("target")
@max_duration_option
@filter_options
def command(cli: Invocation, snapshot: str, target: str, **flags: Any) -> None:
    """Restore a snapshot to a directory or a bucket.

    SNAPSHOT is the start of an ID, or `latest`. SNAPSHOT:some/folder restores only that folder.
    """
    given = click.get_current_context().params
    if (
        flags["delete"]
        and flags["filter"].hosts
        and not any(map(given.get, ("host", "tag", "path")))
    ):
        flags["filter"] = ImpliedFilter(hosts=flags["filter"].hosts)
    restore_from(cli.open, cli, snapshot, target, flags)


def restore_from(
    opening: Callable[[], "Repository | Vault"],
    cli: Invocation,
    snapshot: str,
    target: str,
    flags: dict[str, Any],
) -> None:
    console = cli.console
    gather_patterns(flags, console.warn)
    options = RestoreOptions(report_items=console.verbosity >= 2, **flags)
    with opening() as origin:
        started, reporter = time.monotonic(), _Reporter(console, target)
        try:
            result = origin.restore(snapshot, target, cli.in_time(options), progress=reporter)
        except RestoreIncompleteError as error:
            _summarise(console, cli.note(error.result), options, time.monotonic() - started)
            raise
    _summarise(console, cli.note(result), options, time.monotonic() - started)


class _Reporter(Reporter):
    def __init__(self, console: Console, target: str) -> None:
        super().__init__(console)
        path = os.fsencode(target)
        self._target = (path if is_bucket_url(target) else absolute(path)).rstrip(b"/")

    def status_json(self, progress: Progress) -> Mapping[str, object]:
        counts = {
            "seconds_elapsed": int(progress.seconds_elapsed),
            "total_files": progress.items_total,
            "files_restored": progress.items_done,
            "files_skipped": progress.items_skipped,
            "files_deleted": progress.items_deleted,
            "total_bytes": progress.bytes_total,
            "bytes_restored": progress.bytes_done,
            "bytes_skipped": progress.bytes_skipped,
        }
        share = units.share_done(progress) or 0
        return {"message_type": "status", "percent_done": share, **without_zeros(counts)}

    def problem_json(self, problem: Problem) -> Mapping[str, object]:
        return item_problem(problem, "restore")

    def item(self, item: ItemDone) -> None:
        # What was deleted is in no snapshot, so it goes by its path on the disk.
        path = self._target + item.path if item.action == "deleted" else item.path
        if self.console.json:
            fields = {"action": item.action, "item": json_path(path), "size": item.size}
            self.console.event({"message_type": "verbose_status", **fields})
        else:
            size = f" with size {byte_size(item.size)}" if item.size else ""
            self.console.info(f"{item.action:9} {shown(path)}{size}")


def _summarise(console: Console, r: RestoreResult, options: RestoreOptions, seconds: float) -> None:
    console.close()
    if not r.items_total and not r.items_skipped and r.ok:
        console.warn("nothing was selected; patterns start at the snapshot's root, see `ls`")
    if console.json:
        counts = {
            "seconds_elapsed": int(seconds),
            "total_files": r.items_total,
            "files_restored": r.items_restored,
            "files_skipped": r.items_skipped,
            "files_deleted": r.items_deleted,
            "files_spared": r.items_spared,
            "total_bytes": r.bytes_total,
            "bytes_restored": r.bytes_restored,
            "bytes_skipped": r.bytes_skipped,
        }
        console.document({"message_type": "summary", **without_zeros(counts)})
        return
    items, size = str(r.items_total), byte_size(r.bytes_total)
    if r.items_restored != r.items_total:
        items, size = f"{r.items_restored} / {items}", f"{byte_size(r.bytes_restored)} / {size}"
    verb = "Would restore" if options.dry_run else "Restored"
    line = f"Summary: {verb} {items} files/dirs ({size}) in {units.duration(seconds)}"
    if r.items_skipped:
        line += f", skipped {r.items_skipped} files/dirs {byte_size(r.bytes_skipped)}"
    if r.items_deleted:
        line += f", deleted {r.items_deleted} files/dirs"
    if r.items_spared:
        line += f", spared {r.items_spared} files/dirs that the backup did not cover"
    console.info(line)
    if options.verify:
        console.info(f"finished verifying {plural(r.files_verified, 'file')}")
