import io
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
from cloudrestic.cli import invocation, units
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.parsing import as_duration, as_group_by, as_size, as_time
from cloudrestic.cli.reporting import Reporter, item_problem, json_path, without_zeros
from cloudrestic.cli.shared_options import bucket_option, max_duration_option, pattern_options
from cloudrestic.config import list_files
from cloudrestic.config.features import DEVICE_ID_FOR_HARDLINKS
from cloudrestic.format.snapshot import summary_fields
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import byte_size
from cloudrestic_backends.bucket import is_bucket_url

_LISTS = ("files_from", "files_from_verbatim", "files_from_raw")


def _flag(*names: str, help: str, **more: Any) -> Callable[[Any], Any]:
    return click.option(*names, is_flag=True, help=help, **more)


def _file_list(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, metavar="FILE", help=help)


@invocation.command(example="-r s3://bucket/prefix backup --init ~/projects -e node_modules")
@click.argument("paths", nargs=-1)
@_flag("--init", help="Create the repository if there is none.")
@pattern_options("exclude", "-e", "Leave out what matches")
@click.option(
    "--exclude-if-present",
    multiple=True,
    metavar="NAME[:HEADER]",
    help="Leave out the rest of a directory that has this file.",
)
@click.option(
    "--ignore-file",
    "ignore_files",
    multiple=True,
    metavar="NAME",
    help="Follow the files of this name in every directory, as git does .gitignore.",
)
@_flag("--exclude-caches", help="Leave out what a CACHEDIR.TAG marks.")
@click.option("--exclude-larger-than", metavar="SIZE", callback=as_size, help="Such as 500M.")
@_flag("-x", "--one-file-system", help="Do not cross into other file systems.")
@_file_list("--files-from", "Back up what the patterns on its lines match. - is standard input.")
@_file_list("--files-from-verbatim", "Back up the path on each of its lines.")
@_file_list("--files-from-raw", "Back up the paths in it, each ended by a NUL byte.")
@_flag("--stdin", help="Back up standard input.")
@_flag("--stdin-from-command", help="Run the arguments as a command, and back up its output.")
@click.option("--stdin-filename", default="stdin", metavar="NAME", help="The name for either.")
@click.option("--tag", "tags", multiple=True, metavar="A,B", help="Tags for the snapshot.")
@click.option(
    "-H", "--host", "--hostname", envvar="RESTIC_HOST", help="Its host name. [$RESTIC_HOST]"
)
@click.option("--time", metavar="TIME", callback=as_time, help="Its time: 2012-11-01 22:08:41.")
@click.option("--parent", metavar="SNAPSHOT", help="Skip the files that this one has unchanged.")
@click.option(
    "-g",
    "--group-by",
    default="host,paths",
    callback=as_group_by,
    help="By default the parent is the latest snapshot with the same host,paths. Also: tags.",
)
@_flag("-f", "--force", help="Use no parent: read every file.")
@_flag("--ignore-inode", envvar="RESTIC_IGNORE_INODE", help="New inode or ctime is no change.")
@_flag("--ignore-ctime", envvar="RESTIC_IGNORE_CTIME", help="New ctime is no change.")
@_flag("--with-atime", help="Store access times.")
@_flag("--skip-if-unchanged", help="Save no snapshot if it would equal the parent.")
@_flag("-n", "--dry-run", help="Write nothing. With -vv, show what would be saved.")
@_flag("--no-scan", help="Do not count the files for the progress display.")
@click.option(
    "--read-concurrency",
    type=int,
    default=0,
    envvar="RESTIC_READ_CONCURRENCY",
    metavar="N",
    help="How many files to read at once; 2 by default. [$RESTIC_READ_CONCURRENCY]",
)
@click.option(
    "--as-path",
    metavar="PATH",
    help="Store the one path under this one. Patterns see the real one.",
)
@bucket_option("source")
@max_duration_option
@click.option(
    "--checkpoint-interval",
    metavar="DURATION",
    default="5m",
    callback=as_duration,
    help="How often to save a checkpoint against a crash; 5m by default, 0 for never.",
)
def command(cli: Invocation, paths: Sequence[str], init: bool, **flags: Any) -> None:
    """Save files and directories as a new snapshot, or a bucket like s3://bucket/prefix.

    Exits with 3 if a snapshot was saved, but some files could not be read.
    """
    console = cli.console
    start = _choose_source(cli, paths, flags)
    flags["device_id_for_hardlinks"] = DEVICE_ID_FOR_HARDLINKS in cli.features
    options = _options(console, flags)
    if init and options.dry_run:
        raise click.UsageError("--init writes, so it cannot be used with --dry-run")
    with cli.open_or_init() if init else cli.open() as repo:
        try:
            result = start(repo, options=cli.in_time(options), progress=BackupReporter(console))
        except BackupIncompleteError as error:
            summarise(cli, error.result, options)
            raise
    summarise(cli, result, options)


def _choose_source(
    cli: Invocation, arguments: Sequence[str], flags: dict[str, Any]
) -> Callable[..., BackupResult]:
    """Takes its flags out of `flags`."""
    stdin, from_command = flags.pop("stdin"), flags.pop("stdin_from_command")
    filename = flags.pop("stdin_filename")
    globs, verbatim, raw = ([file for file in flags.pop(name) if file] for name in _LISTS)
    if cli.credentials.must_ask and (stdin or "-" in (*globs, *verbatim, *raw)):
        raise InputError(
            "standard input cannot give both the password and the data",
            "set $RESTIC_PASSWORD, or use --password-file or --password-command",
        )
    if (stdin or from_command) and (globs or verbatim or raw):
        raise click.UsageError("--files-from cannot be used with a backup of a stream")
    if from_command:
        if not arguments:
            raise click.UsageError("--stdin-from-command needs a command, after --")
        return lambda repo, **rest: repo.backup_command(arguments, filename, **rest)
    if stdin:
        if arguments:
            raise click.UsageError("--stdin cannot be used with paths")
        stream = io.FileIO(sys.stdin.fileno(), closefd=False)
        return lambda repo, **rest: repo.backup_stream(stream, filename, **rest)
    if not (arguments or globs or verbatim or raw):
        arguments = cli.profile.get("sources", ())
    if any(map(is_bucket_url, arguments)):
        if len(arguments) > 1 or globs or verbatim or raw:
            raise click.UsageError("a bucket is backed up by itself: make one backup for each")
        return lambda repo, **rest: repo.backup(arguments, **rest)
    paths = _paths(cli, arguments, globs, verbatim, raw)
    return lambda repo, **rest: repo.backup(paths, **rest)


def _paths(
    cli: Invocation, arguments: Sequence[str], globs: list[str], verbatim: list[str], raw: list[str]
) -> list[bytes]:
    paths = [
        *(path for file in globs for path in list_files.read_globs(file, cli.console.warn)),
        *(path for file in verbatim for path in list_files.read_verbatim(file)),
        *(path for file in raw for path in list_files.read_raw(file)),
        *map(os.fsencode, arguments),
    ]
    if not paths:
        raise click.UsageError("there is nothing to back up: name a file or directory")
    if not any(map(os.path.lexists, paths)):  # Before `--init` creates anything.
        others = ", nor anything else that was named" if len(paths) > 1 else ""
        raise SourceError(f"cannot find {shown(paths[0])}{others}", "check the path")
    return paths


def _options(console: Console, flags: dict[str, Any]) -> BackupOptions:
    flags["exclude_unrecorded"] = list_files.read_patterns(flags.pop("exclude_file"), console.warn)
    from_files = list_files.read_patterns(flags.pop("iexclude_file"), console.warn)
    flags["iexclude"] = [*flags["iexclude"], *from_files]
    flags["read_concurrency"] = flags["read_concurrency"] or None
    flags["scan"] = not flags.pop("no_scan") and console.verbosity >= 0
    return BackupOptions(report_items=console.verbosity >= (1 if console.json else 2), **flags)


class BackupReporter(Reporter):
    def status_json(self, progress: Progress) -> Mapping[str, object]:
        counts = {
            "seconds_elapsed": int(progress.seconds_elapsed),
            "seconds_remaining": int(units.seconds_left(progress) or 0),
            "total_files": progress.items_total,
            "files_done": progress.items_done,
            "total_bytes": progress.bytes_total,
            "bytes_done": progress.bytes_done,
            "error_count": progress.errors,
            "current_files": [json_path(path) for path in progress.current],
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
        "item": json_path(item.path),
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
        optional = {"snapshot_id": snapshot and snapshot.id, "dry_run": options.dry_run}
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
