"""The steps of a mirror, in the order that keeps the destination a valid repository."""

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
    "check and repair the source, or mirror the other way with --verify if the destination has"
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
    endpoints.expect_apart(origin, target)
    source = endpoints.reach(origin, job, must_exist=True)
    access = endpoints.open_source(source, password, key_hint)
    destination = endpoints.reach(target, job, must_exist=False)
    endpoints.expect_fit_for_class(destination, has_password=bool(access), verify=options.verify)
    needs_config = endpoints.needs_config(source, destination, access)
    endpoints.adopt_retention(destination, access)
    dry_run = options.dry_run
    with opened_executor(None if dry_run else options.executor, job) as executor:
        courier = FileCopier(source, destination, options, executor)
        _found_repository(source, destination, courier, needs_config=needs_config, dry_run=dry_run)
        if not job.problem_count:
            if not dry_run:
                endpoints.copy_settings(source, destination, access)
            with endpoints.locked(source, destination, access, dry_run=dry_run):
                whole = _copy_until_stable(source, destination, courier, options)
                if whole and options.delete:
                    with nullcontext() if dry_run else endpoints.alone_at(destination):
                        courier.counts += follow_deletes(
                            whole, source, destination, dry_run=dry_run
                        )
    if access is None:
        job.info("without the password, the config and the source's completeness go unchecked")
    return _result(courier, job, is_of_past=bool(origin.settings.as_of))


def _found_repository(
    source: Endpoint,
    destination: Endpoint,
    courier: FileCopier,
    *,
    needs_config: bool,
    dry_run: bool,
) -> None:
    """Keys before the config, which is what makes a location a repository."""
    if destination.config is None and not dry_run:
        destination.storage.create()
        destination.exists = True
    _copy_keys(source, courier)
    if source.job.problem_count:
        return
    if needs_config:
        courier.counts.update(files_copied=1, bytes_copied=len(source.config or b""))
        if not dry_run:
            endpoints.copy_config(source, destination)


def _copy_keys(source: Endpoint, courier: FileCopier) -> dict[str, int]:
    """One that vanishes may have been replaced by a change of password."""
    for _ in range(_MAX_ROUNDS):
        keys = source.list(FileType.KEY)
        if keys and not courier.deliver(FileType.KEY, keys):
            return keys
    raise DamageError(
        f"the repository at {source.url} has no key", "put one back from another copy"
    )


def _copy_until_stable(
    source: Endpoint, destination: Endpoint, courier: FileCopier, options: MirrorOptions
) -> Listings | None:
    """What the source had at one moment, all of which the destination has now. None after damage.

    Without a lock, a prune may run at the source. It deletes index files before the packs that
    they name, so if they are all still there after the packs were copied, no such pack was missed.
    And a snapshot that is still there after that needs nothing else.
    """
    job = source.job
    for _ in range(_MAX_ROUNDS):
        snapshots = _list_snapshots(source, destination, options)
        indexes = _list_indexes(source)
        source.window.wait()
        packs = source.list(FileType.PACK)
        vanished = courier.deliver(FileType.PACK, packs)
        source.window.wait()
        if indexes.keys() - source.list(FileType.INDEX).keys():
            job.info("the source is being pruned; looking again")
            continue
        if job.problem_count:
            return None
        if courier.deliver(FileType.INDEX, indexes):
            continue
        if job.problem_count:
            return None
        if courier.deliver(FileType.SNAPSHOT, snapshots):
            continue
        destination.require_lock()
        source.window.wait()
        if snapshots.keys() <= source.list(FileType.SNAPSHOT).keys():
            whole = {
                FileType.SNAPSHOT: snapshots,
                FileType.INDEX: indexes,
                FileType.PACK: {id: size for id, size in packs.items() if id not in vanished},
                FileType.KEY: _copy_keys(source, courier),
            }
            return None if job.problem_count else whole
    raise LockedError(
        f"files keep vanishing from {source.url}", "run the command again, with the password"
    )


def _list_snapshots(
    source: Endpoint, destination: Endpoint, options: MirrorOptions
) -> dict[str, int]:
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
    """A listing that a prune comes across can miss both an old file and the one to replace it."""
    earlier = source.list(FileType.INDEX)
    for _ in range(_MAX_ROUNDS):
        source.window.wait()
        sizes = source.list(FileType.INDEX)
        if earlier.keys() <= sizes.keys():
            return sizes
        earlier = sizes
    raise LockedError(f"the index of {source.url} keeps changing", "run the command again")


def _result(courier: FileCopier, job: Job, *, is_of_past: bool) -> MirrorResult:
    if cost := courier.bill.estimate() if courier.bill else None:
        job.info(str(cost))
    result = MirrorResult(
        **courier.counts, cost=cost, problems=tuple(job.problems), problem_count=job.problem_count
    )
    if not result.ok:
        raise MirrorIncompleteError(
            "the mirror is not complete, and holds back what would make it unsound",
            _PAST_HINT if is_of_past else _HINT,
            result,
        )
    return result
