"""Estimates the monthly storage cost of a repository and the cost of a full restore."""

from collections import defaultdict
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    LATEST_FROM,
    filter_option,
    tier_option,
)
from cloudrestic.operations.thaw.needs import data_packs
from cloudrestic.operations.thaw.options import ThawOptions
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter, SnapshotList, snapshot_name
from cloudrestic.repository.storage.files import STANDARD
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.storage.prices import PROVIDERS, Bill, Estimate, Prices
from cloudrestic.runtime.options import (
    TEXT,
    DeclaredOptions,
    ValueType,
    choice,
    of_type,
    option,
)
from cloudrestic_backends.lifecycle import Tier


@dataclass(frozen=True, kw_only=True)
class CostOptions(DeclaredOptions):
    """The options of `Repository.cost`."""

    snapshot: Snapshot | str = option(
        LATEST,
        ValueType("text", of_type(Snapshot | str)),
        "Estimate the cost of restoring this snapshot.",
        on_command_line="argument",
    )
    filter: SnapshotFilter = filter_option(LATEST_FROM)
    tier: Tier = tier_option("The retrieval tier at which archived packs would be thawed.")
    provider: str | None = option(
        None,
        choice(PROVIDERS),
        "Use this provider's prices. The default is the store's provider, or else s3.",
    )
    storage_class: str | None = option(
        None, TEXT, "Estimate as if all data packs were in this storage class.", metavar="CLASS"
    )


@dataclass(frozen=True, kw_only=True)
class ClassCost(Result):
    """The monthly cost of the repository's files in one storage class.

    Attributes:
        storage_class: The name of the storage class, such as `STANDARD`.
        files: The number of files in this class.
        size: The total size of those files, in bytes.
        monthly: The estimated cost of storing them for a month, in the currency of
            `CostResult.storage`.
    """

    storage_class: str
    files: int
    size: int
    monthly: float


@dataclass(frozen=True, kw_only=True)
class CostResult(Result):
    """The estimated costs of storing a repository and of restoring one snapshot.

    Attributes:
        classes: The storage cost of each storage class in use, sorted by name.
        storage: The cost of storing the whole repository. Its `monthly` field is the cost per
            month.
        snapshot: The snapshot whose restore was priced, or None if the repository has no snapshot.
        restore: The cost of thawing and restoring that snapshot, or None if there is no snapshot.
    """

    classes: tuple[ClassCost, ...]
    storage: Estimate
    snapshot: Snapshot | None
    restore: Estimate | None


def cost(repo: Session, options: CostOptions) -> CostResult:
    """Estimate the costs from the provider's list prices."""
    lifecycle, prices = repo.storage.store.lifecycle, Prices(repo.settings.prices)
    provider = options.provider or (lifecycle.provider if lifecycle else "s3")
    assumed_class = (options.storage_class or "").upper()
    if not prices.knows(provider, assumed_class):
        raise InputError(
            f"there are no prices for the class {assumed_class} of {provider}",
            "choose another `storage_class` or `provider`, or add the class to `prices`",
        )
    with repo.reading():
        listing, name = SnapshotList(repo), snapshot_name(options.snapshot)
        snapshot = listing.find(name, options.filter) if listing.ids or name != LATEST else None
        reader = BlobReader(repo, load_index(repo))
        sizes = {type: repo.storage.list(type) for type in FileType if type is not FileType.LOCK}
        classes = {id: info.storage_class for id, info in repo.storage.nonstandard_packs.items()}
        if assumed_class:
            classes |= {
                pack.id: assumed_class for pack in reader.index.packs if not pack.holds_trees
            }
        for unknown in sorted(c for c in set(classes.values()) if not prices.knows(provider, c)):
            repo.job.warn(f"the class {unknown} has no prices, so it is priced as {STANDARD}")
        everything = Selection(ThawOptions())
        needed = (
            data_packs(reader, bytes.fromhex(snapshot.tree), everything, repo.job, None)
            if snapshot
            else {}
        )
    restore = Bill(prices, provider)
    for size in sizes[FileType.INDEX].values():
        restore.read(STANDARD, size)
    for id, size in needed.items():
        whole = sizes[FileType.PACK].get(id, size)
        restore.thaw(classes.get(id, STANDARD), whole, options.tier, ThawOptions.days)
        restore.read(classes.get(id, STANDARD), size)
    by_class: dict[str, list[int]] = defaultdict(list)
    for id, size in (item for by_id in sizes.values() for item in by_id.items()):
        by_class[classes.get(id, STANDARD)].append(size)
    storage = Bill(prices, provider)
    return CostResult(
        classes=tuple(_bill_storage(storage, *item) for item in sorted(by_class.items())),
        storage=storage.estimate(),
        snapshot=snapshot,
        restore=restore.estimate() if snapshot else None,
    )


def _bill_storage(bill: Bill, storage_class: str, sizes: list[int]) -> ClassCost:
    """Add the storage of these files to the bill, and return their share of it."""
    before = bill.estimate().monthly
    for size in sizes:
        bill.keep(storage_class, size)
    monthly = bill.estimate().monthly - before
    return ClassCost(
        storage_class=storage_class, files=len(sizes), size=sum(sizes), monthly=monthly
    )
