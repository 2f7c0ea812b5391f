"""Backups for object storage, byte-compatible with restic.

    with cloudrestic.open("s3://bucket/prefix", password="...") as repo:
        repo.backup(["projects"])
        repo.restore("latest", "out")

The names below are the public API; every module of the package is private.
"""

from cloudrestic.api import Repository, exists, init, open
from cloudrestic.errors import (
    DamageError,
    Error,
    InputError,
    LockedError,
    LockLostError,
    RepositoryExistsError,
    RepositoryNotFoundError,
    SourceError,
    StorageError,
    WrongPasswordError,
)
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.check.options import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.events import Event, ItemDone, Notice, Problem, Progress, ScanDone
from cloudrestic.version import VERSION as __version__  # noqa: N811
from cloudrestic_backends import Transport

__all__ = [
    "BackupIncompleteError",
    "BackupOptions",
    "BackupResult",
    "CheckFailedError",
    "CheckOptions",
    "CheckResult",
    "DamageError",
    "Error",
    "Event",
    "InputError",
    "ItemDone",
    "LockLostError",
    "LockedError",
    "Node",
    "Notice",
    "Problem",
    "Progress",
    "Repository",
    "RepositoryExistsError",
    "RepositoryNotFoundError",
    "RestoreIncompleteError",
    "RestoreOptions",
    "RestoreResult",
    "ScanDone",
    "Settings",
    "Snapshot",
    "SnapshotFilter",
    "SourceError",
    "StorageError",
    "Summary",
    "Transport",
    "WrongPasswordError",
    "__version__",
    "exists",
    "init",
    "open",
]
