"""Backups for object storage, byte-compatible with restic.

    with cloudrestic.open("s3://bucket/prefix", password="...") as repo:
        repo.backup(["projects"])
        repo.restore("latest", "out")

Start with `open` or `init`, which return a `Repository`. The names in `__all__` are the public API,
and the modules that define them are private. Each name is loaded when it is first used, to keep
start-up short.
"""

# Threads that load `dataclasses` and `typing` side by side can see a half-loaded module.
import dataclasses  # noqa: F401
import importlib
import typing  # noqa: F401

from cloudrestic.version import VERSION as __version__  # noqa: N811

_NAMES = {
    "cloudrestic.api.caches": ["CacheInfo", "caches", "remove_caches"],
    "cloudrestic.api.functions": ["doctor", "exists", "init", "mirror", "open"],
    "cloudrestic.api.repository": ["Repository"],
    "cloudrestic.api.vault": ["Vault", "init_vault", "is_vault", "open_vault"],
    "cloudrestic.errors": [
        "ArchivedError",
        "CancelledError",
        "DamageError",
        "Error",
        "InputError",
        "LockLostError",
        "LockedError",
        "OutOfTimeError",
        "RepositoryExistsError",
        "RepositoryNotFoundError",
        "SourceError",
        "StorageError",
        "WrongPasswordError",
    ],
    "cloudrestic.format.compression": ["Compression"],
    "cloudrestic.format.coverage": ["Gap"],
    "cloudrestic.format.node": ["Node"],
    "cloudrestic.format.snapshot": ["Snapshot", "Summary"],
    "cloudrestic.format.stored_settings": ["StoredSettings"],
    "cloudrestic.operations.backup.options": [
        "BackupIncompleteError",
        "BackupOptions",
        "BackupResult",
    ],
    "cloudrestic.operations.browse": ["CatKind", "FileKind"],
    "cloudrestic.operations.check.options": ["CheckFailedError", "CheckOptions", "CheckResult"],
    "cloudrestic.operations.copy.options": ["CopyOptions", "CopyResult"],
    "cloudrestic.operations.cost": ["ClassCost", "CostOptions", "CostResult"],
    "cloudrestic.operations.diff.options": ["Change", "DiffCounts", "DiffOptions", "DiffResult"],
    "cloudrestic.operations.doctor": ["Finding"],
    "cloudrestic.operations.find": ["FindOptions", "Match"],
    "cloudrestic.operations.forget.options": [
        "ForgetGroup",
        "ForgetIncompleteError",
        "ForgetOptions",
        "ForgetResult",
    ],
    "cloudrestic.operations.keys": ["KeyInfo"],
    "cloudrestic.operations.migrate.options": ["Migration"],
    "cloudrestic.operations.mirror.options": [
        "MirrorIncompleteError",
        "MirrorOptions",
        "MirrorResult",
    ],
    "cloudrestic.operations.protect": ["ProtectIncompleteError", "ProtectResult", "Protection"],
    "cloudrestic.operations.prune.options": ["PruneOptions", "PruneResult"],
    "cloudrestic.operations.repair.options": ["RepairResult", "RepairSnapshotsOptions"],
    "cloudrestic.operations.restore.options": [
        "Overwrite",
        "RestoreIncompleteError",
        "RestoreOptions",
        "RestoreResult",
    ],
    "cloudrestic.operations.results": ["IncompleteError", "Result", "ResultWithProblems"],
    "cloudrestic.operations.rewrite": ["RewriteOptions"],
    "cloudrestic.operations.stats": ["Stats", "StatsOptions"],
    "cloudrestic.operations.tag": ["TagOptions"],
    "cloudrestic.operations.thaw.options": ["ThawOptions", "ThawResult"],
    "cloudrestic.operations.vault.options": [
        "VaultBackupOptions",
        "VaultCheckFailedError",
        "VaultCheckResult",
    ],
    "cloudrestic.repository.settings": ["Settings"],
    "cloudrestic.repository.snapshots": ["SnapshotFilter"],
    "cloudrestic.repository.storage.prices": ["Estimate"],
    "cloudrestic.runtime.events": [
        "Event",
        "ItemDone",
        "Notice",
        "Problem",
        "Progress",
        "ProgressCallback",
        "ScanDone",
    ],
    "cloudrestic.runtime.paths": ["AnyPath"],
    "cloudrestic.views.mounting.options": ["MountOptions"],
    "cloudrestic.views.mounting.run": ["mount"],
    "cloudrestic.views.rest_server.run": ["ServeOptions", "serve"],
    "cloudrestic_backends": ["Traffic", "Transport"],
    "cloudrestic_backends.lifecycle": ["Tier"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = list(_HOMES)
__all__ += ["__version__"]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
