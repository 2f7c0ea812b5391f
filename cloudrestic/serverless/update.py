"""Updates the snapshots of buckets with the objects that notifications name."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing

from cloudrestic import (
    BackupIncompleteError,
    BackupOptions,
    BackupResult,
    Error,
    InputError,
    Repository,
    Snapshot,
    SnapshotFilter,
    SourceError,
    Transport,
)
from cloudrestic.api.long_lived import snapshots_for_update
from cloudrestic.config.environment import store_options_in
from cloudrestic.format.coverage import Gap, GapList
from cloudrestic.format.snapshot import Mark
from cloudrestic.operations.buckets import main_line
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.layout import OWN_FOLDERS
from cloudrestic.runtime.text import as_bytes
from cloudrestic.serverless.actions import Answer, backup_answer, source_defaults, wants_init
from cloudrestic.serverless.environment import Environment
from cloudrestic.serverless.notifications import ChangedObject, Message
from cloudrestic_backends.bucket import is_bucket_url, open_bucket

_NOTHING: Answer = {"snapshot_id": None, "summary": {}}


def update(messages: Sequence[Message], environment: Environment) -> Answer:
    """Apply the messages. With SQS, report the failed ones, so that only they are sent again."""
    changes = [change for message in messages for change in message.changes]
    answer, failed, errors = _apply(changes, environment)
    errors += [message.error for message in messages if message.error]
    if not (messages and all(message.id for message in messages)):
        if errors:
            raise errors[0]
        return answer
    again = [m.id for m in messages if m.error or not failed.isdisjoint(m.changes)]
    answer["batchItemFailures"] = [{"itemIdentifier": id} for id in again]
    return answer | {"status": "partial", "message": str(errors[0])} if errors else answer


def _apply(
    changes: Sequence[ChangedObject], environment: Environment
) -> tuple[Answer, set[ChangedObject], list[Error]]:
    """Update each source, and return the answer, the changes that failed and the errors.

    The repository's own files are ignored before any lock is taken, because each lock would cause
    another notification.
    """
    ours = environment.place()
    own_scheme = environment.url.partition(":")[0]
    foreign = [
        change
        for change in changes
        if not (
            ours and change[:2] == (own_scheme, ours.bucket) and _is_ours(change.key, ours.prefix)
        )
    ]
    options = store_options_in("CLOUDRESTIC_SOURCE_OPTIONS")
    configured = os.environ.get("CLOUDRESTIC_SOURCE")
    sources = {_canonical(configured, options): configured} if configured else {}
    foreign = [c for c in foreign if all(_relative(c, url) is not None for url in sources)]
    if not foreign:
        return _NOTHING | {"ignored": len(changes)}, set(), []
    repo = environment.repository(init=bool(configured) and wants_init())
    latest = _latest_by_source(repo)
    sources = sources or {url: url for url in latest}
    answer, used, failed, errors = (
        dict(_NOTHING),
        set[ChangedObject](),
        set[ChangedObject](),
        list[Error](),
    )
    for url, spelling in sources.items():
        if keys := {c: key for c in foreign if (key := _relative(c, url)) is not None}:
            used |= keys.keys()
            try:
                result = repo.backup_keys(
                    spelling, keys.values(), _options_like(latest.get(url), options)
                )
            except BackupIncompleteError as error:
                result = error.result
                failed.update(_unsaved(keys, url, result))
                errors.append(error)
            except SourceError as error:
                failed.update(keys)
                errors.append(error)
                continue
            answer = backup_answer(result)
    if errors and answer == _NOTHING:
        raise errors[0]
    if not used and not any(url.split("/")[2] == foreign[0].bucket for url in latest):
        raise InputError(
            f"there is no snapshot of {foreign[0].scheme}://{foreign[0].bucket} to update",
            "back it up once, or set $CLOUDRESTIC_SOURCE",
        )
    return answer | {"ignored": sum(change not in used for change in changes)}, failed, errors


def _unsaved(
    keys: Mapping[ChangedObject, str], url: str, result: BackupResult
) -> list[ChangedObject]:
    """Return the changes that were not saved: by the problems, or by the gaps if those overflow."""
    snapshot = result.snapshot or result.parent
    gaps = GapList(snapshot.unread if snapshot else ())
    if result.problem_count > len(result.problems):
        return [change for change, key in keys.items() if gaps.covers(b"/" + as_bytes(key))]
    paths = (problem.path.removeprefix(as_bytes(url)) for problem in result.problems)
    folders = {gap.path for gap in gaps if gap.recursive}
    named = GapList(Gap(path, recursive=path in folders) for path in paths)
    return [change for change, key in keys.items() if named.covers(b"/" + as_bytes(key))]


def _is_ours(key: str, prefix: str) -> bool:
    """Return whether a key is the repository's. At a bucket's root, other folders are not."""
    return key.startswith(prefix) if prefix else key == "config" or key.startswith(OWN_FOLDERS)


def _canonical(url: str, options: dict[str, str]) -> str:
    if not is_bucket_url(url):
        raise InputError("$CLOUDRESTIC_SOURCE is not a bucket", "write s3://bucket/prefix")
    if url.startswith(("s3://", "gs://")):
        return url.removesuffix("/")
    with store_errors(), closing(open_bucket(url, options, Transport())) as bucket:
        return bucket.url


def _relative(change: ChangedObject, url: str) -> str | None:
    whole = f"{change.scheme}://{change.bucket}/{change.key}"
    return whole.removeprefix(f"{url}/") if whole.startswith(f"{url}/") else None


def _latest_by_source(repo: Repository) -> dict[str, Snapshot]:
    hosts = [host] if (host := os.environ.get("RESTIC_HOST")) else []
    by_source = defaultdict(list)
    for snapshot in snapshots_for_update(repo, SnapshotFilter(hosts=hosts)):
        is_of_bucket = len(snapshot.paths) == 1 and snapshot.paths[0].startswith(("s3://", "gs://"))
        if is_of_bucket and not Mark.PAST.is_on(snapshot):
            by_source[snapshot.paths[0]].append(snapshot)
    return {url: main_line(snapshots)[0] for url, snapshots in by_source.items()}


def _options_like(snapshot: Snapshot | None, options: dict[str, str]) -> BackupOptions:
    """Return an update's options. It inherits the exclusions of the snapshot, if there is one."""
    return BackupOptions(
        host=snapshot.hostname if snapshot else os.environ.get("RESTIC_HOST"),
        tags=snapshot.tags if snapshot else (),
        source_options=options,
        skip_if_unchanged=True,
        **({} if snapshot else source_defaults()),
    )
