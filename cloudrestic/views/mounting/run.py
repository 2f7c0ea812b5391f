"""Mounts a repository's snapshots with FUSE, and unmounts them afterwards."""

import os
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cloudrestic.api.long_lived import browsing_session
from cloudrestic.api.repository import Repository
from cloudrestic.errors import InputError, StorageError
from cloudrestic.format.strings import shown
from cloudrestic.platform import system
from cloudrestic.runtime.arguments import expect, options_or_default
from cloudrestic.runtime.paths import AnyPath
from cloudrestic.views.mounting.options import MountOptions

_UNMOUNT_SECONDS = 3.0


@contextmanager
def mount(
    repository: Repository, directory: AnyPath, options: MountOptions | None = None
) -> Iterator[threading.Event]:
    """Mount the snapshots read-only at `directory` during a `with` block, under a shared lock.

    Yields an event that is set if someone unmounts the directory before the block ends. Read the
    mount from other processes only: a thread of this process that holds the GIL while it waits for
    a file would deadlock.

    Raises `InputError` if the directory is unsuitable or mfusepy or libfuse is missing, and
    `StorageError` if the mount fails.
    """
    from cloudrestic.operations.snapshot_files import Browser
    from cloudrestic.views.mounting.operations import Operations

    expect("the repository", repository, Repository)
    chosen, path = (
        options_or_default(options, MountOptions),
        os.path.realpath(os.fsdecode(directory)),
    )
    repo = browsing_session(repository)
    _check_mount_point(path, repo.storage.store.directory)
    fuse, settled, ended = _load_fuse(), threading.Event(), threading.Event()
    flags: dict[str, Any] = {
        "allow_other": chosen.allow_other,
        "default_permissions": chosen.allow_other and not chosen.no_default_permissions,
    }

    def serve(operations: Operations) -> None:
        try:
            fuse.FUSE(operations, path, foreground=True, ro=True, fsname="cloudrestic", **flags)
        except RuntimeError:
            pass  # libfuse has printed the reason to standard error.
        finally:
            ended.set()
            settled.set()

    with repo.job.running_here(), repo.reading():
        operations = Operations(Browser(repo), chosen, repo.job.warn, settled.set)
        threading.Thread(
            target=serve, args=[operations], name="cloudrestic-fuse", daemon=True
        ).start()
        try:
            settled.wait()
            if ended.is_set():
                raise StorageError(
                    f"cannot mount on {shown(path)}",
                    "check that you may access /dev/fuse; `allow_other` also needs the line"
                    " user_allow_other in /etc/fuse.conf",
                )
            yield ended
        finally:
            if not ended.is_set():
                _unmount(path)
                ended.wait(_UNMOUNT_SECONDS)


def _check_mount_point(path: str, repository: str | None) -> None:
    if not os.path.isdir(path):
        raise InputError(f"{shown(path)} is not a directory", "create it, or name another")
    if repository and os.path.commonpath([path, real := os.path.realpath(repository)]) in (
        path,
        real,
    ):
        raise InputError(
            "the mount would hide the repository, or be inside it", "name another directory"
        )


def _load_fuse() -> Any:
    try:
        import mfusepy
    except (ImportError, OSError) as error:
        raise InputError(
            f"mount is not available: {error}",
            "run `pip install mfusepy`, and install the system package fuse3",
        ) from None
    return mfusepy


def _unmount(path: str) -> None:
    """Unmount lazily, because a shell may still be inside the directory."""
    subprocess.run(system.unmount_command(path), check=False)
