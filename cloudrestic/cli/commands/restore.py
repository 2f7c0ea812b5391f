"""The `restore` command, which restores a snapshot to a directory or a bucket."""

import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from cloudrestic import (
    ItemDone,
    Problem,
    Progress,
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.cli import decorators, units
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter, item_problem, without_zeros
from cloudrestic.format.strings import shown
from cloudrestic.repository.snapshots import ImpliedFilter
from cloudrestic.runtime.paths import absolute
from cloudrestic.runtime.text import byte_size, lossy_text, plural
from cloudrestic_backends.bucket import is_bucket_url

if TYPE_CHECKING:
    from cloudrestic import Repository, Vault

_FUTURE = {
    "restored": "would add   ",
    "updated": "would update",
    "deleted": "would delete",
    "unchanged": "would keep  ",
}


@decorators.command(example="-r s3://bucket/prefix restore latest --target out")
@click.argument("snapshot")
@click.option(
    "-t",
    "--target",
    required=True,
    metavar="DIR",
    help="Restore to this directory, or to a bucket given as s3://, gs:// or azure://NAME/prefix.",
)
@takes("options", RestoreOptions)
def command(cli: Invocation, snapshot: str, target: str, options: RestoreOptions) -> None:
    """Restore a snapshot to a directory or a bucket.

    SNAPSHOT is the start of an ID, `latest`, or `latest~1` for the one before.
    SNAPSHOT:some/folder restores only that folder.
    """
    filter = options.filter
    host_source = click.get_current_context().get_parameter_source("host")
    is_implied = host_source is ParameterSource.DEFAULT and not (filter.tags or filter.paths)
    if options.delete and filter.hosts and is_implied:
        options = dataclasses.replace(options, filter=ImpliedFilter(**vars(filter)))
    restore_from(cli.open, cli, snapshot, target, options)


def restore_from(
    opening: Callable[[], "Repository | Vault"],
    cli: Invocation,
    snapshot: str,
    target: str,
    options: RestoreOptions,
) -> None:
    """Open a repository or a vault, restore from it, and print the summary."""
    console = cli.console
    options = dataclasses.replace(options, report_items=console.verbosity >= 2)
    with opening() as origin:
        started, show = time.monotonic(), _Reporter(console, target, options.dry_run)
        try:
            result = origin.restore(snapshot, target, cli.with_time_left(options), progress=show)
        except RestoreIncompleteError as error:
            _summarise(console, cli.record(error.result), options, time.monotonic() - started)
            raise
    _summarise(console, cli.record(result), options, time.monotonic() - started)


class _Reporter(Reporter):
    """Shows the events of a restore in restic's format."""

    def __init__(self, console: Console, target: str, is_dry_run: bool) -> None:
        super().__init__(console)
        self._is_future = is_dry_run and is_bucket_url(target)  # On a disk, the words are restic's.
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
        # What was deleted is in no snapshot, so it is shown by its path in the target.
        path = self._target + item.path if item.action == "deleted" else item.path
        if self.console.json:
            fields = {"action": item.action, "item": lossy_text(path), "size": item.size}
            self.console.event({"message_type": "verbose_status", **fields})
        else:
            size = f" with size {byte_size(item.size)}" if item.size else ""
            action = _FUTURE[item.action] if self._is_future else f"{item.action:9}"
            self.console.info(f"{action} {shown(path)}{size}")


def _summarise(console: Console, r: RestoreResult, options: RestoreOptions, seconds: float) -> None:
    console.close()
    if r.ok and not (r.items_total or r.items_skipped or r.items_deleted):
        console.warn(
            "nothing was selected; patterns must match the paths that `cloudrestic ls` shows"
        )
    if console.json:
        counts = {
            "seconds_elapsed": int(seconds),
            "total_files": r.items_total,
            "files_restored": r.items_restored,
            "files_skipped": r.items_skipped,
            "files_deleted": r.items_deleted,
            "files_spared": r.items_spared,
            "files_amended": r.items_amended,
            "not_kept": dict(r.not_kept),
            "cost": r.as_dict()["cost"],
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
    for count, done, future, rest in (
        (r.items_amended, "changed", "would change", "of them only in tags or other settings"),
        (r.items_skipped, "skipped", "would skip", f"files/dirs {byte_size(r.bytes_skipped)}"),
        (r.items_deleted, "deleted", "would delete", "files/dirs"),
        (r.items_spared, "spared", "would spare", "files/dirs that the backup did not cover"),
    ):
        line += f", {future if options.dry_run else done} {count} {rest}" * bool(count)
    console.info(line)
    if r.not_kept:
        lost = (f"{name} of {plural(count, 'object')}" for name, count in r.not_kept.items())
        console.info(f"{'Would not keep' if options.dry_run else 'Not kept'}: {', '.join(lost)}")
    if r.cost:
        console.info(str(r.cost))
    if options.verify:
        console.info(f"finished verifying {plural(r.files_verified, 'file')}")
