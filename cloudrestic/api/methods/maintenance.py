"""The methods of `Repository` that check, repair, migrate and remove data."""

import dataclasses
import os
import threading
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from cloudrestic.api.methods.base import RepositoryBase
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.check.options import CheckOptions, CheckResult
from cloudrestic.operations.forget.options import ForgetOptions, ForgetResult
from cloudrestic.operations.migrate.options import Migration
from cloudrestic.operations.protect import ProtectResult, protect
from cloudrestic.operations.prune.options import PruneOptions, PruneResult
from cloudrestic.operations.repair.options import RepairResult, RepairSnapshotsOptions
from cloudrestic.operations.rewrite import RewriteOptions, rewrite
from cloudrestic.operations.tag import TagOptions, tag
from cloudrestic.operations.unlock import unlock
from cloudrestic.repository.storage.layout import Layout
from cloudrestic.runtime.arguments import (
    as_list,
    as_path,
    expect,
    expect_switches,
    options_or_default,
)
from cloudrestic.runtime.events import ProgressCallback
from cloudrestic.runtime.paths import AnyPath


class MaintenanceMethods(RepositoryBase):
    """The methods that check, repair, migrate and remove data."""

    def check(
        self,
        options: CheckOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> CheckResult:
        """Verify the repository. Raises `CheckFailedError` if it is damaged."""
        from cloudrestic.operations.check.run import check

        chosen = options_or_default(options, CheckOptions)
        operation = partial(check, options=chosen)
        return self._run(operation, progress, cancel, chosen.max_duration, cache=chosen.with_cache)

    def forget(
        self,
        options: ForgetOptions,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> ForgetResult:
        """Remove snapshots by name or by a retention policy. Their data stays until `prune`."""
        from cloudrestic.operations.forget.run import forget

        expect("the options argument", options, ForgetOptions)
        return self._run(lambda repo: forget(repo, options), progress, cancel)

    def prune(
        self,
        options: PruneOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> PruneResult:
        """Delete the data that no snapshot needs.

        If data that a snapshot needs is missing, this deletes nothing and raises `DamageError`.
        """
        from cloudrestic.operations.prune.run import prune

        chosen = options_or_default(options, PruneOptions)
        return self._run(lambda repo: prune(repo, chosen), progress, cancel)

    def protect(
        self,
        *,
        dry_run: bool = False,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> ProtectResult:
        """Extend the retention of every file that the snapshots need.

        The result says until when each snapshot is protected. A dry run only reports that.
        """
        expect_switches(dry_run=dry_run)
        return self._run(partial(protect, dry_run=dry_run), progress, cancel, cache=False)

    def tag(
        self,
        options: TagOptions,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> dict[str, Snapshot]:
        """Change tags. Return the new snapshots by the IDs of the ones that they replace."""
        expect("the options argument", options, TagOptions)
        return self._run(lambda repo: tag(repo, options), progress, cancel)

    def rewrite(
        self,
        options: RewriteOptions,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> dict[str, Snapshot | None]:
        """Save copies of snapshots without some files, or with another host or time.

        Return the copies by the IDs of the originals. In a dry run, each copy is None.
        """
        expect("the options argument", options, RewriteOptions)
        return self._run(lambda repo: rewrite(repo, options), progress, cancel)

    def repair_index(
        self,
        *,
        read_all_packs: bool = False,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> RepairResult:
        """Rebuild the index from the packs in the store.

        With `read_all_packs`, read the header of every pack, even if it agrees with the index.
        """
        from cloudrestic.operations.repair.index import repair_index

        expect_switches(read_all_packs=read_all_packs)
        operation = partial(repair_index, read_all_packs=read_all_packs)
        return self._run(operation, progress, cancel, cache=False)

    def repair_packs(
        self,
        ids: Iterable[str],
        *,
        keep_in: AnyPath = ".",
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> RepairResult:
        """Save the intact blobs of damaged packs, and remove those packs.

        Each pack is first copied to the local folder `keep_in`.
        """
        from cloudrestic.operations.repair.packs import repair_packs

        folder = Path(os.fsdecode(as_path("`keep_in`", keep_in)))
        named = list(dict.fromkeys(as_list("ids", ids)))
        return self._run(
            lambda repo: repair_packs(repo, named, folder), progress, cancel, cache=False
        )

    def repair_snapshots(
        self,
        options: RepairSnapshotsOptions | None = None,
        *,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> RepairResult:
        """Save copies of the damaged snapshots without the data that is lost."""
        from cloudrestic.operations.repair.snapshots import repair_snapshots

        chosen = options_or_default(options, RepairSnapshotsOptions)
        return self._run(lambda repo: repair_snapshots(repo, chosen), progress, cancel, cache=False)

    def recover(
        self, *, progress: ProgressCallback | None = None, cancel: threading.Event | None = None
    ) -> Snapshot | None:
        """Save a snapshot of the trees that no snapshot refers to. Return None if none exist."""
        from cloudrestic.operations.recover import recover

        return self._run(recover, progress, cancel, cache=False)

    def migrations(self) -> list[Migration]:
        """Return the names of the migrations that this repository can take."""
        from cloudrestic.operations.migrate.run import migrations

        return self._run(migrations)

    def migrate(
        self,
        name: Migration,
        *,
        force: bool = False,
        progress: ProgressCallback | None = None,
        cancel: threading.Event | None = None,
    ) -> bool:
        """Apply a migration. Return False if there was nothing to do.

        With `force`, the version is upgraded without checking the repository first.
        """
        from cloudrestic.operations.migrate.run import migrate

        expect_switches(force=force)
        applied = self._run(partial(migrate, name=name, force=force), progress, cancel, cache=False)
        if applied and name == "s3_layout":
            self._opened = dataclasses.replace(self._opened, layouts=(Layout.DEFAULT,))
        elif applied and name == "upgrade_repo_v2":
            config = dataclasses.replace(self._opened.config, version=2)
            self._opened = dataclasses.replace(self._opened, config=config)
        return applied

    def unlock(self, *, remove_all: bool = False) -> int:
        """Remove the locks of processes that have died, or all locks. Return how many."""
        expect_switches(remove_all=remove_all)
        return self._run(partial(unlock, remove_all=remove_all))
