"""The actions that an event can request, such as backup and prune.

Each one checks the fields of its event before it touches the repository.
"""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import cloudrestic
from cloudrestic import (
    BackupOptions,
    BackupResult,
    CheckOptions,
    ForgetOptions,
    InputError,
    MirrorOptions,
    PruneOptions,
    RestoreOptions,
    ThawOptions,
)
from cloudrestic.config.environment import store_options_in
from cloudrestic.format.snapshot import summary_fields
from cloudrestic.format.times import json_time
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.fields import Fields
from cloudrestic_backends.bucket import is_bucket_url
from cloudrestic_backends.registry import split_url

Answer = dict[str, object]


def backup(fields: Fields, environment: Environment) -> Answer:
    source = fields.take("source", str, os.environ.get("CLOUDRESTIC_SOURCE", ""))
    init = fields.take("init", bool, wants_init())
    is_default = source.rstrip("/") == (os.environ.get("CLOUDRESTIC_SOURCE") or source).rstrip("/")
    defaults = default_exclusions() if is_default else {}
    options = fields.options(
        BackupOptions,
        host=os.environ.get("RESTIC_HOST"),
        source_options=store_options_in("CLOUDRESTIC_SOURCE_OPTIONS") if is_default else {},
        scan=False,
        **defaults,
    )
    fields.reject_unknown()
    if not source:
        raise InputError("the backup has no source", 'give "source", or set $CLOUDRESTIC_SOURCE')
    if not is_bucket_url(source) and not options.host:
        raise InputError(
            "a backup of files needs a fixed host name, and a function has none",
            'give "host" or set $RESTIC_HOST; a bucket is written s3://bucket/prefix',
        )
    repo = environment.repository(init=init and not options.dry_run)
    answer = backup_answer(repo.backup(source, options))
    return answer | {"snapshot_id": None} if options.dry_run else answer


def backup_answer(result: BackupResult) -> Answer:
    """Describe a backup. If it was skipped as unchanged, give the ID of its parent."""
    snapshot = result.snapshot or result.parent
    skipped = {"archived_skipped": result.archived_skipped} if result.archived_skipped else {}
    summary = summary_fields(result.summary) | skipped
    return {"snapshot_id": snapshot and snapshot.id, "summary": summary}


def wants_init() -> bool:
    return os.environ.get("CLOUDRESTIC_INIT", "").lower() in ("1", "true")


def default_exclusions() -> dict[str, Any]:
    """Return the backup options that say what to leave out of the default source."""
    lines = map(str.strip, os.environ.get("CLOUDRESTIC_EXCLUDE", "").split("\n"))
    skips = os.environ.get("CLOUDRESTIC_SKIP_ARCHIVED", "").strip().lower()
    if skips not in ("", "0", "false", "1", "true"):
        raise InputError("$CLOUDRESTIC_SKIP_ARCHIVED is not valid", "set it to true or false")
    return {"exclude": tuple(filter(None, lines)), "skip_archived": skips in ("1", "true")}


def forget(fields: Fields, environment: Environment) -> Answer:
    tuning = fields.options(PruneOptions) if fields.take("prune", bool, False) else None
    options = fields.options(ForgetOptions)
    fields.reject_unknown()
    repo = environment.repository()
    removed = repo.forget(options).removed
    summary: Answer = {"snapshots_removed": len(removed), "removed": removed[:1000]}
    if tuning:  # Prune even if none was removed: an earlier run may have removed some and stopped.
        forgotten = removed if options.dry_run else ()
        summary |= counts(repo.prune(dataclasses.replace(tuning, as_if_forgotten=forgotten)))
    return {"summary": summary}


def prune(fields: Fields, environment: Environment) -> Answer:
    options = fields.options(PruneOptions)
    fields.reject_unknown()
    return {"summary": counts(environment.repository().prune(options))}


def check(fields: Fields, environment: Environment) -> Answer:
    options = fields.options(CheckOptions)
    fields.reject_unknown()
    return {"summary": counts(environment.repository().check(options))}


def restore(fields: Fields, environment: Environment) -> Answer:
    name, target = fields.take("snapshot", str, "latest"), fields.take("target", str, "")
    options = fields.options(RestoreOptions)
    fields.reject_unknown()
    _refuse_to_wait(options.thaw)
    if not (is_bucket_url(target) or target.startswith("/")):
        raise InputError(
            "the restore has no target that outlives the function",
            'give "target": "s3://bucket/prefix", or the absolute path of a mounted disk',
        )
    result = environment.repository().restore(name, target, options)
    return {"snapshot_id": result.snapshot.id, "summary": counts(result)}


def mirror(fields: Fields, environment: Environment) -> Answer:
    destination = fields.take("destination", str, "")
    destination_options = fields.take("destination_options", dict[str, str], {})
    options = fields.options(MirrorOptions)
    fields.reject_unknown()
    if split_url(destination)[0] == "local" and not destination.startswith("/"):
        raise InputError(
            "the mirror has no destination that outlives the function",
            'give "destination": "s3://bucket/prefix"',
        )
    if options.verify:
        raise InputError(
            "a function cannot use `verify` in a mirror, because that cannot be resumed",
            "run a check on the destination instead",
        )
    result = cloudrestic.mirror(
        environment.url,
        destination,
        options,
        password=environment.password(),
        key_hint=environment.key_hint,
        source_options=environment.options,
        destination_options=destination_options,
        settings=environment.settings,
        progress=environment.progress,
    )
    return {"summary": counts(result)}


def protect(fields: Fields, environment: Environment) -> Answer:
    dry_run = fields.take("dry_run", bool, False)
    fields.reject_unknown()
    result = environment.repository().protect(dry_run=dry_run)
    dates = {p.snapshot.id: json_time(p.until_ns) for p in result.snapshots[-1000:]}
    earliest = min((p.until_ns for p in result.snapshots), default=0)
    return {"summary": counts(result) | {"safe_until": json_time(earliest), "snapshots": dates}}


def thaw(fields: Fields, environment: Environment) -> Answer:
    name, options = fields.take("snapshot", str, "latest"), fields.options(ThawOptions)
    fields.reject_unknown()
    _refuse_to_wait(options.wait)
    result = environment.repository().thaw(name, options)
    return {"snapshot_id": result.snapshot and result.snapshot.id, "summary": counts(result)}


def _refuse_to_wait(would_wait: bool) -> None:
    if would_wait:
        raise InputError(
            "a function cannot wait for a thaw",
            'repeat the action "thaw" until its summary says "ready"',
        )


def counts(result: object) -> Answer:
    return {name: value for name, value in vars(result).items() if isinstance(value, int)}


ACTIONS: Mapping[str, Callable[[Fields, Environment], Answer]] = {
    action.__name__: action
    for action in (backup, forget, prune, check, restore, mirror, protect, thaw)
}
