"""Restores a vault's snapshot to a directory, with the same restorer as for a repository."""

import os

from cloudrestic.errors import InputError
from cloudrestic.format.strings import shown
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.disk.restorer import Restorer
from cloudrestic.operations.restore.disk.run import open_target, real_target
from cloudrestic.operations.restore.options import (
    RestoreIncompleteError,
    RestoreOptions,
    RestoreResult,
)
from cloudrestic.operations.restore.rule import TargetRule
from cloudrestic.operations.restore.target_record import TargetRecord
from cloudrestic.operations.vault.browse import open_snapshot
from cloudrestic.repository.snapshots import describe_snapshot
from cloudrestic.runtime.workers import Workers, cpu_count
from cloudrestic.vault.objects import DAMAGE_HINT
from cloudrestic.vault.session import VaultSession
from cloudrestic_backends.bucket import is_bucket_url


def restore(vault: VaultSession, name: str, path: bytes, options: RestoreOptions) -> RestoreResult:
    job = vault.job
    if options.verify or options.thaw or options.max_duration or is_bucket_url(os.fsdecode(path)):
        raise InputError(
            "a vault is restored to a directory, without `verify`, `thaw` or `max_duration`",
            "to use those, first import it with `cloudrestic copy`",
        )

    def is_taken(target: bytes) -> bool:
        own = (os.fsencode(os.path.realpath(directory)) + b"/" for directory in vault.directories)
        return (target + b"/").startswith(tuple(own))

    path = real_target(path, options, is_taken)
    snapshot, reader, root = open_snapshot(vault, name, options.filter)
    job.info(f"restoring {describe_snapshot(snapshot)} to {shown(path)}")
    counts = RestoreCounts(job, report_items=options.report_items, expected_bytes=0)
    job.status = counts.progress
    target, is_new = open_target(
        path, bytes.fromhex(snapshot.tree), options, vault.directories, job
    )
    threads = max(reader.connections, cpu_count())
    with Workers(job, "restore", threads, vault.settings.budget.total // 2) as workers:
        rule, no_record = TargetRule(options), TargetRecord(None, job.limit)
        restorer = Restorer(target, reader, root, options, rule, no_record, counts, workers, job)
        restorer.run(target_is_new=is_new)
    result = counts.result(snapshot)
    if not result.ok:
        hint = DAMAGE_HINT if counts.met_damage else "fix the reported problems, and try again"
        raise RestoreIncompleteError("the restore is incomplete", hint, result)
    return result
