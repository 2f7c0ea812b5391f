"""What `__init__.py` loads on demand. A test keeps the two alike."""

from cloudrestic.api.caches import CacheInfo, caches, remove_caches
from cloudrestic.api.locations import doctor, exists, init, mirror, open
from cloudrestic.api.repository import Repository
from cloudrestic.api.vault import Vault, init_vault, is_vault, open_vault
from cloudrestic.errors import (
    ArchivedError,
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
from cloudrestic.format.coverage import Gap
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot, Summary
from cloudrestic.format.stored_settings import StoredSettings
from cloudrestic.operations.backup.options import BackupIncompleteError, BackupOptions, BackupResult
from cloudrestic.operations.check.options import CheckFailedError, CheckOptions, CheckResult
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.cost import ClassCost, CostOptions, CostResult
from cloudrestic.operations.diff import Change, DiffCounts, DiffResult
from cloudrestic.operations.doctor import Finding
from cloudrestic.operations.find import FindOptions, Match
from cloudrestic.operations.forget.options import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
)
from cloudrestic.operations.keys import KeyInfo
from cloudrestic.operations.mirror.options import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.operations.protect import ProtectIncompleteError, Protection, ProtectResult
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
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
from cloudrestic.runtime.events import Event, ItemDone, Notice, Problem, Progress, ScanDone
from cloudrestic.version import VERSION as __version__  # noqa: N811
from cloudrestic.views.mounting.options import MountOptions
from cloudrestic.views.mounting.run import mount
from cloudrestic.views.rest_server.run import ServeOptions, serve
from cloudrestic_backends import Traffic, Transport

__all__ = [
    "ArchivedError",
    "BackupIncompleteError",
    "BackupOptions",
    "BackupResult",
    "CacheInfo",
    "Change",
    "CheckFailedError",
    "CheckOptions",
    "CheckResult",
    "ClassCost",
    "CopyOptions",
    "CopyResult",
    "CostOptions",
    "CostResult",
    "DamageError",
    "DiffCounts",
    "DiffResult",
    "Error",
    "Estimate",
    "Event",
    "FindOptions",
    "Finding",
    "ForgetGroup",
    "ForgetIncompleteError",
    "ForgetOptions",
    "ForgetResult",
    "Gap",
    "InputError",
    "ItemDone",
    "KeyInfo",
    "LockLostError",
    "LockedError",
    "Match",
    "MirrorIncompleteError",
    "MirrorOptions",
    "MirrorResult",
    "MountOptions",
    "Node",
    "Notice",
    "OutOfTimeError",
    "Problem",
    "Progress",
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
