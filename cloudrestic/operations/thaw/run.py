"""Requests the archived packs that a snapshot needs, and optionally waits until they are ready.

No lock is held while the packs thaw, which takes hours.
"""

from collections.abc import Collection
from typing import NamedTuple

from cloudrestic.errors import ArchivedError, InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.thaw.needs import Lacking, all_lacking, data_packs
from cloudrestic.operations.thaw.options import ThawOptions, ThawResult
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotList, pinned, split_subfolder
from cloudrestic.repository.storage.cold import ColdPack, ColdStorage
from cloudrestic.repository.storage.prices import Bill, Estimate, Prices
from cloudrestic.repository.trees.walk import find_directory
from cloudrestic.runtime.text import byte_size, plural

_FIRST_PAUSE = 15.0
_LONGEST_PAUSE = 600.0
_MAX_ROUNDS = 5
"""Enough rounds for trees, data, and packs that a prune moved meanwhile. Each costs money."""


class _Plan(NamedTuple):
    """The packs that one round needs, and the state of those that are in archive classes."""

    snapshot: Snapshot | None
    archive: ColdStorage
    needed: int
    cold: list[ColdPack]
    is_for_trees: bool = False
    """Whether this round is for archived trees, which must be read to learn what data is needed."""


def thaw(
    repo: Session, name: str | None, options: ThawOptions, lacking: Lacking = all_lacking
) -> ThawResult:
    """Thaw the packs of the named snapshot, or all packs if `name` is None."""
    if name is None and not Selection(options).is_everything:
        raise InputError(
            "patterns apply to one snapshot only", "name one, or leave out the patterns"
        )
    requested = size = rounds = 0
    cost = None
    while True:
        plan = _plan(repo, name, options, lacking)
        if name and plan.snapshot:  # By the next round, `latest` may be a different snapshot.
            name = pinned(name, plan.snapshot.id)
        archived = [pack for pack in plan.cold if pack.availability.state == "archived"]
        if archived:
            cost = _announce(repo, archived, options)
            size += sum(pack.info.size for pack in archived)
        if not options.dry_run:
            plan.archive.request(plan.cold, options.tier, options.days)
            requested += len(archived)
            plan = plan._replace(cold=plan.archive.survey([pack.id for pack in plan.cold]))
        result = _result(plan, requested, size, cost)
        if result.ready or not options.wait or (options.dry_run and archived):
            return result
        if (rounds := rounds + 1) > _MAX_ROUNDS:
            raise ArchivedError(
                "packs are still archived although they were requested", "try a higher `days`"
            )
        _wait_for(repo, plan.archive, [pack.id for pack in plan.cold if not pack.is_ready])


def _plan(repo: Session, name: str | None, options: ThawOptions, lacking: Lacking) -> _Plan:
    with repo.reading():
        name, folder = split_subfolder(name) if name is not None else (None, b"")
        snapshot = None if name is None else SnapshotList(repo).find(name, options.filter)
        index = load_index(repo)
        reader, archive = BlobReader(repo, index), ColdStorage(repo, len(index.packs))
        needed: Collection[str] = [pack.id for pack in index.packs]
        try:
            if snapshot:
                root = find_directory(reader, bytes.fromhex(snapshot.tree), folder)
                only = lacking(reader, root) if archive.may_hold_any() else None
                needed = data_packs(reader, root, Selection(options), repo.job, only)
        except ArchivedError:
            repo.job.warn("the trees are archived too: thaw them first, then again for the data")
            needed = [pack.id for pack in index.packs if pack.holds_trees]
            return _Plan(snapshot, archive, len(needed), archive.survey(needed), is_for_trees=True)
        return _Plan(snapshot, archive, len(needed), archive.survey(needed))


def _announce(repo: Session, packs: list[ColdPack], options: ThawOptions) -> Estimate:
    """Report the size, duration and cost of thawing these packs, and return the estimate."""
    lifecycle, prices = repo.storage.store.lifecycle, Prices(repo.settings.prices)
    assert lifecycle is not None
    bill = Bill(prices, lifecycle.provider)
    for pack in packs:
        bill.thaw(pack.info.storage_class, pack.info.size, options.tier, options.days)
        bill.read(pack.info.storage_class, pack.info.size)
    offers = (
        prices.of(lifecycle.provider, p.info.storage_class).thaw.get(options.tier) for p in packs
    )
    hours = max((offer.hours for offer in offers if offer), default=0)
    repo.job.info(
        f"to thaw: {plural(len(packs), 'pack')} / {byte_size(sum(p.info.size for p in packs))},"
        f" {options.tier} tier{f', within {hours:g} h' * bool(hours)},"
        f" for {plural(options.days, 'day')}"
    )
    repo.job.info(str(estimate := bill.estimate()))
    return estimate


def _wait_for(repo: Session, archive: ColdStorage, ids: list[str]) -> None:
    """Wait for the packs to thaw. They were requested in this order, so poll one at a time."""
    repo.job.info(f"waiting for {plural(len(ids), 'pack')}; Ctrl-C does not stop their thaw")
    pause = _FIRST_PAUSE
    repo.job.sleep(1)
    for id in ids:
        while any(pack.availability.state == "thawing" for pack in archive.survey([id])):
            repo.job.sleep(pause)
            repo.job.check()
            pause = min(2 * pause, _LONGEST_PAUSE)


def _result(plan: _Plan, requested: int, size: int, cost: Estimate | None) -> ThawResult:
    states = [pack.availability.state for pack in plan.cold]
    ends = [pack.availability.until_ns for pack in plan.cold if pack.is_ready]
    return ThawResult(
        snapshot=plan.snapshot,
        ready=not plan.is_for_trees and all(pack.is_ready for pack in plan.cold),
        packs_needed=plan.needed,
        packs_requested=requested,
        packs_thawing=states.count("thawing"),
        packs_archived=states.count("archived"),
        bytes_archived=size,
        ready_until_ns=min(filter(None, ends), default=0),
        cost=cost,
    )
