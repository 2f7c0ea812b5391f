"""Backups for object storage, byte-compatible with restic.

    with cloudrestic.open("s3://bucket/prefix", password="...") as repo:
        repo.backup(["projects"])
        repo.restore("latest", "out")

The names below are the public API; every module of the package is private.
"""

from cloudrestic.api.locations import exists, init, mirror, open
from cloudrestic.api.repository import Repository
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
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.check.options import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.forget.options import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
)
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.mirror.options import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.operations.tag import TagOptions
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
    "CopyOptions",
    "CopyResult",
    "DamageError",
    "Error",
    "Event",
    "ForgetGroup",
    "ForgetIncompleteError",
    "ForgetOptions",
    "ForgetResult",
    "InputError",
    "ItemDone",
    "KeyInfo",
    "LockLostError",
    "LockedError",
    "MirrorIncompleteError",
    "MirrorOptions",
    "MirrorResult",
    "Node",
    "Notice",
    "Problem",
    "Progress",
    "PruneOptions",
    "PruneResult",
    "RepairResult",
    "RepairSnapshotsOptions",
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
    "StoredSettings",
    "Summary",
    "TagOptions",
    "Transport",
    "WrongPasswordError",
    "__version__",
    "exists",
    "init",
    "mirror",
    "open",
]
