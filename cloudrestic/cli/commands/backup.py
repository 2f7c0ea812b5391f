"""The `backup` command, which saves files, a stream or a bucket as a snapshot."""

import dataclasses
import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    BackupResult,
    InputError,
    ItemDone,
    Problem,
    Progress,
    ScanDone,
    SourceError,
)
from cloudrestic.cli import decorators, units
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter, item_problem, without_zeros
from cloudrestic.config import list_files
from cloudrestic.config.features import DEVICE_ID_FOR_HARDLINKS
from cloudrestic.format.snapshot import summary_fields
from cloudrestic.format.strings import shown
from cloudrestic.runtime.options import LIST, SWITCH, TEXT, DeclaredOptions, option
from cloudrestic.runtime.text import byte_size, lossy_text
from cloudrestic_backends.bucket import is_bucket_url

if TYPE_CHECKING:
    from cloudrestic import Repository


def _file_list(help: str) -> Any:
    return option((), LIST, help, metavar="FILE", zero_is_default=True)


@dataclass(frozen=True, kw_only=True)
class SourceFlags(DeclaredOptions):
    """The arguments and flags that say what to back up."""

    paths: Sequence[str] = option(
        (), LIST, "The paths, a bucket's URL, or a command.", on_command_line="argument"
    )
    files_from: Sequence[str] = _file_list(
        "Back up the paths that match the patterns in this file, one on each line. Use - for"
        " standard input."
    )
    files_from_verbatim: Sequence[str] = _file_list(
        "Back up the paths in this file, one on each line, exactly as written."
    )
    files_from_raw: Sequence[str] = _file_list(
        "Back up the paths in this file, each ended by a NUL byte."
    )
    stdin: bool = option(False, SWITCH, "Back up standard input as one file.")
    stdin_from_command: bool = option(
        False, SWITCH, "Run the arguments as a command, and back up its output as one file."
    )
    filename: str = option(
        "stdin",
        TEXT,
        "The file name for `stdin` and `stdin_from_command`.",
        flags="--stdin-filename",
        metavar="NAME",
    )

    @property
    def list_files(self) -> list[str]:
        return [*self.files_from, *self.files_from_verbatim, *self.files_from_raw]


Start = Callable[["Repository", BackupOptions, Reporter], BackupResult]


@decorators.command(example="-r s3://bucket/prefix backup --init ~/projects -e node_modules")
@click.option("--init", is_flag=True, help="Create the repository if it does not exist.")
@takes("source", SourceFlags)
@takes("options", BackupOptions)
def command(cli: Invocation, init: bool, source: SourceFlags, options: BackupOptions) -> None:
    """Save files and directories, or a bucket, as a new snapshot.

    Name a bucket by its URL, such as s3://bucket/prefix. The exit code is 3 if a snapshot was
    saved, but some files could not be read.
    """
    console, start = cli.console, _choose_source(cli, source)
    options = dataclasses.replace(
        options,
        device_id_for_hardlinks=DEVICE_ID_FOR_HARDLINKS in cli.features,
        scan=options.scan and console.verbosity >= 0,
        report_items=console.verbosity >= (1 if console.json else 2),
    )
    if init and options.dry_run:
        raise click.UsageError("--init writes, so it cannot be used with --dry-run")
    with cli.open_or_init() if init else cli.open() as repo:
        try:
            result = start(repo, cli.with_time_left(options), BackupReporter(console))
        except BackupIncompleteError as error:
            summarise(cli, error.result, options)
            raise
    summarise(cli, result, options)


def _choose_source(cli: Invocation, source: SourceFlags) -> Start:
    """Check the source, and return the function that backs it up."""
    arguments, lists, name = source.paths, source.list_files, source.filename
    if cli.credentials.must_ask and (source.stdin or "-" in lists):
        raise InputError(
            "standard input cannot give both the password and the data",
            "set $RESTIC_PASSWORD, or use --password-file or --password-command",
        )
    if (source.stdin or source.stdin_from_command) and lists:
        raise click.UsageError("--files-from cannot be used with a backup of a stream")
    if source.stdin_from_command:
        if not arguments:
            raise click.UsageError("--stdin-from-command needs a command, after --")
        return lambda repo, opts, show: repo.backup_command(arguments, name, opts, progress=show)
    if source.stdin:
        if arguments:
            raise click.UsageError("--stdin cannot be used with paths")
        stream = click.get_current_context().with_resource(_exclusive_stdin())
        return lambda repo, opts, show: repo.backup_stream(stream, name, opts, progress=show)
    if not (arguments or lists):
        arguments = cli.profile.get("sources", ())
    is_bucket = any(map(is_bucket_url, arguments))
    if is_bucket and (len(arguments) > 1 or lists):
        raise click.UsageError("a bucket must be backed up by itself: make one backup for each")
    paths = arguments if is_bucket else _paths(cli, arguments, source)
    return lambda repo, opts, show: repo.backup(paths, opts, progress=show)


@contextmanager
def _exclusive_stdin() -> Iterator[io.FileIO]:
    """Move standard input to a descriptor that child processes do not inherit.

    A password command or an SDK's credential helper could otherwise consume some of the data.
    """
    fd = sys.stdin.fileno()
    with io.FileIO(os.dup(fd)) as stream, io.FileIO(os.devnull) as nothing:
        os.dup2(nothing.fileno(), fd)
        try:
            yield stream
        finally:
            os.dup2(stream.fileno(), fd)


def _paths(cli: Invocation, arguments: Sequence[str], source: SourceFlags) -> list[bytes]:
    warn = cli.console.warn
    paths = [
        *(path for file in source.files_from for path in list_files.read_globs(file, warn)),
        *(path for file in source.files_from_verbatim for path in list_files.read_verbatim(file)),
        *(path for file in source.files_from_raw for path in list_files.read_raw(file)),
        *map(os.fsencode, arguments),
    ]
    if not paths:
        raise click.UsageError("there is nothing to back up: name a file or directory")
    if not any(map(os.path.lexists, paths)):  # Fail before `--init` creates anything.
        others = ", nor anything else that was named" if len(paths) > 1 else ""
        raise SourceError(f"cannot find {shown(paths[0])}{others}", "check the path")
    return paths


class BackupReporter(Reporter):
    """Shows the events of a backup in restic's format."""

    def status_json(self, progress: Progress) -> Mapping[str, object]:
        counts = {
            "seconds_elapsed": int(progress.seconds_elapsed),
            "seconds_remaining": int(units.seconds_left(progress) or 0),
            "total_files": progress.items_total,
            "files_done": progress.items_done,
            "total_bytes": progress.bytes_total,
            "bytes_done": progress.bytes_done,
            "error_count": progress.errors,
            "current_files": [lossy_text(path) for path in progress.current],
        }
        share = units.share_done(progress) or 0
        return {"message_type": "status", "percent_done": share, **without_zeros(counts)}

    def problem_json(self, problem: Problem) -> Mapping[str, object]:
        return item_problem(problem, "archival")

    def item(self, item: ItemDone) -> None:
        if self.console.json:
            if item.action != "excluded":
                self.console.event(_verbose_status(item.action, item))
            return
        line = f"{item.action:9} {shown(item.path)}"
        if item.action in ("new", "modified"):
            added, stored = byte_size(item.data_added), byte_size(item.data_added_packed)
            line += f", saved in {item.seconds:.3f}s ({added} added, {stored} stored)"
        self.console.info(line)

    def scan(self, scan: ScanDone) -> None:
        if self.console.json and self.console.verbosity >= 1:
            totals = ItemDone("new", b"", seconds=scan.seconds, data_added=scan.size)
            self.console.event(_verbose_status("scan_finished", totals, scan.files))
        size = byte_size(scan.size)
        self.console.detail(f"scan finished in {scan.seconds:.3f}s: {scan.files} files, {size}")


def _verbose_status(action: str, item: ItemDone, total_files: int = 0) -> Mapping[str, object]:
    return {
        "message_type": "verbose_status",
        "action": action,
        "item": lossy_text(item.path),
        "duration": item.seconds,
        "data_size": item.data_added,
        "data_size_in_repo": item.data_added_packed,
        "metadata_size": item.metadata_added,
        "metadata_size_in_repo": item.metadata_added_packed,
        "total_files": total_files,
    }


def summarise(cli: Invocation, result: BackupResult, options: BackupOptions) -> None:
    cli.facts |= summary_fields(result.summary) | {"errors": result.problem_count}
    cli.facts["snapshot_id"] = result.snapshot and result.snapshot.id
    console = cli.console
    console.close()
    s, snapshot = result.summary, result.snapshot
    seconds = (s.backup_end_ns - s.backup_start_ns) / 1e9
    if console.json:
        optional = {
            "snapshot_id": snapshot and snapshot.id,
            "dry_run": options.dry_run,
            "archived_skipped": result.archived_skipped,
        }
        fields = {**summary_fields(s), "total_duration": seconds, **without_zeros(optional)}
        console.document({"message_type": "summary", **fields})
        return
    counts = "{:5} new, {:5} changed, {:5} unmodified".format
    verb = "Would add" if options.dry_run else "Added"
    added, stored = byte_size(s.data_added), byte_size(s.data_added_packed)
    size = byte_size(s.total_bytes_processed)
    console.info("")
    console.info(f"Files:       {counts(s.files_new, s.files_changed, s.files_unmodified)}")
    console.info(f"Dirs:        {counts(s.dirs_new, s.dirs_changed, s.dirs_unmodified)}")
    console.detail(f"Data Blobs:  {s.data_blobs:5} new")
    console.detail(f"Tree Blobs:  {s.tree_blobs:5} new")
    console.info(f"{verb} to the repository: {added} ({stored} stored)")
    console.info("")
    console.info(f"processed {s.total_files_processed} files, {size} in {units.duration(seconds)}")
    if not options.dry_run:
        console.info(
            f"snapshot {snapshot.short_id} saved" if snapshot else "skipped creating snapshot"
        )
