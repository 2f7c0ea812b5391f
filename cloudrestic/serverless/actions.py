"""The actions that an event can request, such as backup and prune.

Each one checks the fields of its event before it touches the repository.
"""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cloudrestic
from cloudrestic import (
    BackupOptions,
    BackupResult,
    CheckOptions,
    DiffOptions,
    ForgetOptions,
    InputError,
    MirrorOptions,
    PruneOptions,
    RestoreOptions,
    RestoreResult,
    SnapshotFilter,
    ThawOptions,
)
from cloudrestic.config.environment import store_options_in
from cloudrestic.format.snapshot import summary_fields
from cloudrestic.format.times import json_time
from cloudrestic.runtime.text import lossy_text
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.fields import Fields
from cloudrestic_backends.bucket import is_bucket_url
from cloudrestic_backends.registry import split_url

Answer = dict[str, object]

_SWITCHES = {
    "skip_archived": "CLOUDRESTIC_SKIP_ARCHIVED",
    "check_tags": "CLOUDRESTIC_CHECK_TAGS",
    "with_acl": "CLOUDRESTIC_WITH_ACL",
}
_LONGEST_LIST = 128 << 10
"""The most bytes of JSON for a list in a response. Step Functions passes on only 256 KiB."""


def backup(fields: Fields, environment: Environment) -> Answer:
    source, options, init = backup_request(fields)
    repo = environment.repository(init=init and not options.dry_run)
    answer = backup_answer(repo.backup(source, options))
    return answer | {"snapshot_id": None} if options.dry_run else answer


def backup_request(fields: Fields) -> tuple[str, BackupOptions, bool]:
    """Return the source, the options, and whether to create the repository."""
    source = fields.take("source", str, os.environ.get("CLOUDRESTIC_SOURCE", ""))
    init = fields.take("init", bool, wants_init())
    is_default = _is_default_source(source)
    defaults = source_defaults() if is_default else {}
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
    return source, options, init


def backup_answer(result: BackupResult) -> Answer:
    """Describe a backup. If it was skipped as unchanged, give the ID of its parent."""
    snapshot = result.snapshot or result.parent
    skipped = {"archived_skipped": result.archived_skipped} if result.archived_skipped else {}
    summary = summary_fields(result.summary) | skipped
    return {"snapshot_id": snapshot and snapshot.id, "summary": summary}


def wants_init() -> bool:
    return os.environ.get("CLOUDRESTIC_INIT", "").lower() in ("1", "true")


def source_defaults() -> dict[str, Any]:
    """Return the backup options that say what to save of the default source."""
    lines = map(str.strip, os.environ.get("CLOUDRESTIC_EXCLUDE", "").split("\n"))
    defaults: dict[str, Any] = {"exclude": tuple(filter(None, lines))}
    for name, variable in _SWITCHES.items():
        value = os.environ.get(variable, "").strip().lower()
        if value not in ("", "0", "false", "1", "true"):
            raise InputError(f"${variable} is not valid", "set it to true or false")
        defaults[name] = value in ("1", "true")
    return defaults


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
    request = restore_request(fields)
    return restore_answer(environment.repository().restore(*request))


def restore_request(fields: Fields) -> tuple[str, str, RestoreOptions]:
    """Return the snapshot's name, the target and the options."""
    name, target = fields.take("snapshot", str, "latest"), fields.take("target", str, "")
    options = fields.options(RestoreOptions)
    fields.reject_unknown()
    _refuse_to_wait(options.thaw)
    if not (is_bucket_url(target) or target.startswith("/")):
        raise InputError(
            "the restore has no target that outlives the function",
            'give "target": "s3://bucket/prefix", or the absolute path of a mounted disk',
        )
    return name, target, options


def restore_answer(result: RestoreResult) -> Answer:
    fields = result.as_dict()
    more = {name: fields[name] for name in ("not_kept", "cost") if fields[name]}
    return {"snapshot_id": result.snapshot.id, "summary": counts(result) | more}


def snapshots(fields: Fields, environment: Environment) -> Answer:
    name, filter = fields.take("snapshot", str, ""), fields.options(SnapshotFilter)
    fields.reject_unknown()
    repo = environment.repository()
    found = [repo.snapshot(name, filter=filter)] if name else repo.snapshots(filter=filter)
    newest = _fitting(snapshot.as_dict() for snapshot in reversed(found))
    summary = {"count": len(found), "is_truncated": len(newest) < len(found)}
    return {
        "snapshot_id": found[-1].id if found else None,
        "summary": summary,
        "snapshots": newest[::-1],
    }


def diff(fields: Fields, environment: Environment) -> Answer:
    name = fields.take("snapshot", str, "latest")
    target = fields.take("target", str, os.environ.get("CLOUDRESTIC_SOURCE", ""))
    metadata = fields.take("metadata", bool, False)
    is_source = is_bucket_url(target) and _is_default_source(target)
    options = fields.options(
        DiffOptions,
        target_options=store_options_in("CLOUDRESTIC_SOURCE_OPTIONS") if is_source else {},
    )
    fields.reject_unknown()
    if not target:
        raise InputError("the diff has no target", 'give "target": a bucket or another snapshot')
    result = environment.repository().diff(name, target, options, metadata=metadata)
    changes = _fitting({"path": lossy_text(c.path), "modifier": c.modifier} for c in result.changes)
    sides = {side: dataclasses.asdict(getattr(result, side)) for side in ("added", "removed")}
    listed = {"count": len(result.changes), "is_truncated": len(changes) < len(result.changes)}
    return {
        "snapshot_id": result.source.id,
        "summary": counts(result) | sides | listed,
        "changes": changes,
    }


def _fitting(items: Iterable[object]) -> list[object]:
    """Return the first items, as many as a response has room for."""
    taken, size = [], 0
    for item in items:
        if (size := size + len(json.dumps(item)) + 2) > _LONGEST_LIST:
            break
        taken.append(item)
    return taken


def _is_default_source(url: str) -> bool:
    return url.rstrip("/") == (os.environ.get("CLOUDRESTIC_SOURCE") or url).rstrip("/")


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
    for action in (backup, forget, prune, check, restore, mirror, protect, thaw, snapshots, diff)
}
