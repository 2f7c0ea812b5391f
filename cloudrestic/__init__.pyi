"""Shows type checkers the names that `__init__.py` loads lazily. A test compares the two."""

from cloudrestic.api.caches import CacheInfo, caches, remove_caches
from cloudrestic.api.functions import doctor, exists, init, mirror, open
from cloudrestic.api.repository import Repository
from cloudrestic.api.vault import Vault, init_vault, is_vault, open_vault
from cloudrestic.errors import (
    ArchivedError,
    CancelledError,
    DamageError,
    Error,
    InputError,
    LockedError,
    LockLostError,
    OutOfTimeError,
    RepositoryExistsError,
    RepositoryNotFoundError,
    SourceError,
    StorageError,
    WrongPasswordError,
)
from cloudrestic.format.compression import Compression
from cloudrestic.format.coverage import Gap
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.browse import CatKind, FileKind
from cloudrestic.operations.check.options import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.cost import ClassCost, CostOptions, CostResult
from cloudrestic.operations.diff.options import Change, DiffCounts, DiffOptions, DiffResult
from cloudrestic.operations.doctor import Finding
from cloudrestic.operations.find import FindOptions, Match
from cloudrestic.operations.forget.options import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
)
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.migrate.options import Migration
from cloudrestic.operations.mirror.options import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.operations.protect import ProtectIncompleteError, Protection, ProtectResult
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.restore.options import (
    Overwrite,
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.operations.results import IncompleteError, Result, ResultWithProblems
from cloudrestic.operations.rewrite import RewriteOptions
from cloudrestic.operations.stats import Stats, StatsOptions
from cloudrestic.operations.tag import TagOptions
from cloudrestic.operations.thaw.options import ThawOptions, ThawResult
from cloudrestic.operations.vault.options import (
    VaultBackupOptions,
    VaultCheckFailedError,
    VaultCheckResult,
)
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.events import (
    Event,
    ItemDone,
    Notice,
    Problem,
    Progress,
    ProgressCallback,
    ScanDone,
)
from cloudrestic.runtime.paths import AnyPath
from cloudrestic.version import VERSION as __version__  # noqa: N811
from cloudrestic.views.mounting.options import MountOptions
from cloudrestic.views.mounting.run import mount
from cloudrestic.views.rest_server.run import ServeOptions, serve
from cloudrestic_backends import Traffic, Transport
from cloudrestic_backends.lifecycle import Tier

__all__ = [
    "AnyPath",
    "ArchivedError",
    "BackupIncompleteError",
    "BackupOptions",
    "BackupResult",
    "CacheInfo",
    "CancelledError",
    "CatKind",
    "Change",
    "CheckFailedError",
    "CheckOptions",
    "CheckResult",
    "ClassCost",
    "Compression",
    "CopyOptions",
    "CopyResult",
    "CostOptions",
    "CostResult",
    "DamageError",
    "DiffCounts",
    "DiffOptions",
    "DiffResult",
    "Error",
    "Estimate",
    "Event",
    "FileKind",
    "FindOptions",
    "Finding",
    "ForgetGroup",
    "ForgetIncompleteError",
    "ForgetOptions",
    "ForgetResult",
    "Gap",
    "IncompleteError",
    "InputError",
    "ItemDone",
    "KeyInfo",
    "LockLostError",
    "LockedError",
    "Match",
    "Migration",
    "MirrorIncompleteError",
    "MirrorOptions",
    "MirrorResult",
    "MountOptions",
    "Node",
    "Notice",
    "OutOfTimeError",
    "Overwrite",
    "Problem",
    "Progress",
    "ProgressCallback",
    "ProtectIncompleteError",
    "ProtectResult",
    "Protection",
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
    "Result",
    "ResultWithProblems",
    "RewriteOptions",
    "ScanDone",
    "ServeOptions",
    "Settings",
    "Snapshot",
    "SnapshotFilter",
    "SourceError",
    "Stats",
    "StatsOptions",
    "StorageError",
    "StoredSettings",
    "Summary",
    "TagOptions",
    "ThawOptions",
    "ThawResult",
    "Tier",
    "Traffic",
    "Transport",
    "Vault",
    "VaultBackupOptions",
    "VaultCheckFailedError",
    "VaultCheckResult",
    "WrongPasswordError",
    "__version__",
    "caches",
    "doctor",
    "exists",
    "init",
    "init_vault",
    "is_vault",
    "mirror",
    "mount",
    "open",
    "open_vault",
    "remove_caches",
    "serve",
]
