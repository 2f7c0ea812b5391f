"""Runs the steps of a mirror, in the order that keeps the destination a valid repository."""

from contextlib import nullcontext

from cloudrestic.errors import DamageError, LockedError
from cloudrestic.operations.mirror import endpoints
from cloudrestic.operations.mirror.audit import audit
from cloudrestic.operations.mirror.copier import FileCopier
from cloudrestic.operations.mirror.deletion import Listings, follow_deletes
from cloudrestic.operations.mirror.endpoints import Endpoint
from cloudrestic.operations.mirror.options import MirrorIncompleteError, MirrorOptions, MirrorResult
from cloudrestic.repository.site import Site
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.executors import opened_executor
from cloudrestic.runtime.job import Job

_MAX_ROUNDS = 10
_HINT = (
    "check and repair the source, or mirror the other way with `verify` if the destination has"
    " what is lost; then run the command again"
)
_PAST_HINT = (
    "try another time; if old packs have expired, run it with no password set, and then"
    " `cloudrestic repair index` on the copy"
)


def mirror(
    origin: Site,
    target: Site,
    options: MirrorOptions,
    password: bytes | None,
    key_hint: str,
    job: Job,
) -> MirrorResult:
    """Make `target` a copy of `origin`. Without a password, it can neither lock nor audit them."""
    endpoints.expect_apart(origin, target)
    source = endpoints.connect(origin, job, must_exist=True)
    opened = endpoints.open_source(source, password, key_hint)
    destination = endpoints.connect(target, job, must_exist=False)
    endpoints.expect_fit_for_class(destination, has_password=bool(opened), verify=options.verify)
    needs_config = endpoints.needs_config(source, destination, opened)
    endpoints.adopt_retention(destination, opened)
    dry_run = options.dry_run
    with opened_executor(None if dry_run else options.executor, job) as executor:
        copier = FileCopier(source, destination, options, executor)
        _create_repository(source, destination, copier, needs_config=needs_config, dry_run=dry_run)
        if not job.problem_count:
            if not dry_run:
                endpoints.copy_settings(source, destination, opened)
            with endpoints.locked(source, destination, opened, dry_run=dry_run):
                complete = _copy_until_stable(source, destination, copier, options)
                if complete and options.delete:
                    with nullcontext() if dry_run else endpoints.exclusive(destination):
                        copier.counts += follow_deletes(
                            complete, source, destination, dry_run=dry_run
                        )
    if opened is None:
        job.info("without the password, the config and the source's completeness go unchecked")
    return _result(copier, job, is_of_past=bool(origin.settings.as_of))


def _create_repository(
    source: Endpoint,
    destination: Endpoint,
    copier: FileCopier,
    *,
    needs_config: bool,
    dry_run: bool,
) -> None:
    """Copy the keys and then the config, since the config makes a location a repository."""
    if destination.config is None and not dry_run:
        destination.storage.create()
        destination.exists = True
    _copy_keys(source, copier)
    if source.job.problem_count:
        return
    if needs_config:
        copier.counts.update(files_copied=1, bytes_copied=len(source.config or b""))
        if not dry_run:
            endpoints.copy_config(source, destination)


def _copy_keys(source: Endpoint, copier: FileCopier) -> dict[str, int]:
    """Copy the key files. List again if one vanishes, as it does when a password is changed."""
    for _ in range(_MAX_ROUNDS):
        keys = source.list(FileType.KEY)
        if keys and not copier.copy_missing(FileType.KEY, keys):
            return keys
    raise DamageError(
        f"the repository at {source.url} has no key", "put one back from another copy"
    )


def _copy_until_stable(
    source: Endpoint, destination: Endpoint, copier: FileCopier, options: MirrorOptions
) -> Listings | None:
    """Copy until the destination has all that the source had at one moment, and list those files.

    Return None if damage was found.

    Without a lock, a prune may run at the source. It deletes index files before the packs that they
    name. So if all index files still exist after the packs were copied, none of their packs was
    missed. A snapshot that still exists after that needs nothing else.
    """
    job = source.job
    for _ in range(_MAX_ROUNDS):
        snapshots = _list_snapshots(source, destination, options)
        indexes = _list_indexes(source)
        source.window.wait()
        packs = source.list(FileType.PACK)
        vanished = copier.copy_missing(FileType.PACK, packs)
        source.window.wait()
        if indexes.keys() - source.list(FileType.INDEX).keys():
            job.info("the source is being pruned; looking again")
            continue
        if job.problem_count:
            return None
        if copier.copy_missing(FileType.INDEX, indexes):
            continue
        if job.problem_count:
            return None
        if copier.copy_missing(FileType.SNAPSHOT, snapshots):
            continue
        destination.require_lock()
        source.window.wait()
        if snapshots.keys() <= source.list(FileType.SNAPSHOT).keys():
            complete = {
                FileType.SNAPSHOT: snapshots,
                FileType.INDEX: indexes,
                FileType.PACK: {id: size for id, size in packs.items() if id not in vanished},
                FileType.KEY: _copy_keys(source, copier),
            }
            return None if job.problem_count else complete
    raise LockedError(
        f"files keep vanishing from {source.url}", "run the command again, with the password"
    )


def _list_snapshots(
    source: Endpoint, destination: Endpoint, options: MirrorOptions
) -> dict[str, int]:
    """List the source's snapshots. With the password, also check that they can be restored."""
    if source.repo is None:
        sizes = source.list(FileType.SNAPSHOT)
        source.window.wait()
        return sizes
    listing = SnapshotList(source.repo)
    source.window.wait()
    known = () if options.delete else destination.list(FileType.SNAPSHOT)
    try:
        audit(
            source.repo, listing, [id for id in listing.ids if id not in known], source.data_packs
        )
    except DamageError as error:
        source.job.problem(f"the source is damaged: {error}")
    return listing.sizes


def _list_indexes(source: Endpoint) -> dict[str, int]:
    """List the index files until none has vanished between two listings.

    A listing during a prune can miss both an old file and its replacement.
    """
    earlier = source.list(FileType.INDEX)
    for _ in range(_MAX_ROUNDS):
        source.window.wait()
        sizes = source.list(FileType.INDEX)
        if earlier.keys() <= sizes.keys():
            return sizes
        earlier = sizes
    raise LockedError(f"the index of {source.url} keeps changing", "run the command again")


def _result(copier: FileCopier, job: Job, *, is_of_past: bool) -> MirrorResult:
    if cost := copier.bill.estimate() if copier.bill else None:
        job.info(str(cost))
    result = MirrorResult(
        **copier.counts, cost=cost, problems=tuple(job.problems), problem_count=job.problem_count
    )
    if not result.ok:
        raise MirrorIncompleteError(
            "the mirror is not complete: files that would make it inconsistent were not copied",
            _PAST_HINT if is_of_past else _HINT,
            result,
        )
    return result
