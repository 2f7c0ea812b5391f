"""The `dump` command, which prints a file of a snapshot, or a directory as an archive."""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import click

from cloudrestic import SnapshotFilter, StorageError
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter
from cloudrestic.format.strings import shown
from cloudrestic.runtime.paths import draft_beside


@decorators.command(example="-r s3://bucket/prefix dump latest /home/me/projects > projects.tar")
@click.argument("snapshot")
@click.argument("inner", metavar="PATH")
@click.option(
    "-a",
    "--archive",
    type=click.Choice(["tar", "zip"]),
    default="tar",
    help="The archive format for a directory. The default is tar.",
)
@click.option(
    "-t", "--target", metavar="FILE", help="Write to this file instead of standard output."
)
@takes("filter", SnapshotFilter)
def command(
    cli: Invocation, snapshot: str, inner: str, archive: str, target: str, filter: SnapshotFilter
) -> None:
    """Print a file of a snapshot, or a directory as an archive.

    SNAPSHOT is the start of an ID, or `latest`, and may end in :some/folder.
    """
    console, target = cli.console, "" if target == "-" else target
    console.has_raw_output = not target
    with cli.open() as repo, _file(target) if target else console.raw_stream() as output:
        repo.dump(
            snapshot, inner, output, archive=archive, filter=filter, progress=Reporter(console)
        )


@contextmanager
def _file(path: str) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` once it is complete, if the folder allows that."""
    draft = path
    try:
        if not os.path.lexists(path) or stat.S_ISREG(os.lstat(path).st_mode):
            draft = draft_beside(path, ".partial")
        with ExitStack() as stack:
            try:
                file = stack.enter_context(open(draft, "wb"))
            except PermissionError:
                file, draft = stack.enter_context(open(path, "wb")), path
            with suppress(FileNotFoundError):
                if draft != path:
                    os.fchmod(file.fileno(), stat.S_IMODE(os.stat(path).st_mode))
            yield file
        try:
            if draft != path:
                os.replace(draft, path)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EBUSY):  # A sticky folder, or a mount point.
                raise
            shutil.copyfile(draft, path)
    except OSError as error:
        message = f"cannot write {shown(path)}: {error.strerror}"
        raise StorageError(message, "choose another target") from None
    finally:
        with suppress(OSError):
            if draft != path:
                os.unlink(draft)
