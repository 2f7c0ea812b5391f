"""Adjusts a prune plan for cold storage classes, which charge for reads and early deletion."""

from collections.abc import Set

from cloudrestic.format.ids import BlobType
from cloudrestic.format.times import DAY
from cloudrestic.operations.prune.blob_usage import BlobUsage
from cloudrestic.operations.prune.options import PruneOptions
from cloudrestic.operations.prune.plan import Plan
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.cold import ColdStorage
from cloudrestic.repository.storage.prices import Bill, Estimate, Prices
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.text import plural

_THAW_DAYS = 7


class ColdPacks:
    """The packs that are archived or too young to delete. Create it after listing the packs."""

    def __init__(self, repo: Session, usage: BlobUsage, options: PruneOptions) -> None:
        self._repo = repo
        self._usage = usage
        self._options = options
        self._lifecycle = lifecycle = repo.storage.store.lifecycle
        self._classed = classed = repo.storage.nonstandard_packs.copy()
        self._prices = prices = Prices(repo.settings.prices) if lifecycle else None
        self._archive = ColdStorage(repo, len(usage.index.packs))
        self._archived = self._archive.among(classed).keys() - self._still_warm()
        self._young: Set[str] = set()
        if lifecycle and prices and not options.delete_young:
            self._young = {
                id
                for id, info in classed.items()
                if self._age(id) < prices.of(lifecycle.provider, info.storage_class).minimum_days
            } - usage.index.condemned

    @property
    def unmovable(self) -> Set[str]:
        """The packs that the plan must not repack."""
        return self._young | (set() if self._options.repack_archived else self._archived)

    def amend(self, plan: Plan) -> Plan:
        """Spare the packs that are too young, or that could go only after reading archived data.

        Archived packs that the plan wants to repack are requested, so that a later prune can do it.
        """
        job = self._repo.job
        if young := len(self._young & plan.obsolete):
            job.info(f"sparing {plural(young, 'pack')} within the minimum duration of their class")
        plan = plan.sparing(self._young)
        self._explain(plan)
        if not self._options.dry_run:
            cold = self._archive.survey(self._archived & {use.pack.id for use in plan.repacked})
            if waiting := {pack.id for pack in cold if not pack.is_ready}:
                self._archive.request(cold, "bulk", _THAW_DAYS)
                job.warn(f"thawing {plural(len(waiting), 'pack')} to repack; prune again in 2 days")
                plan = plan.sparing(waiting)
        return plan.sparing(self._duplicates_of_archived(plan))

    def cost(self, plan: Plan) -> Estimate | None:
        """Estimate what the plan costs, or return None if the store has no prices."""
        if not (self._lifecycle and self._prices):
            return None
        bill = Bill(self._prices, self._lifecycle.provider)
        sizes = {use.pack.id: use.pack.size for use in (*plan.repacked, *plan.unused)}
        for id, size in (sizes | dict(plan.strays)).items():
            bill.delete(self._class_of(id), size, self._age(id))
        for use in plan.repacked:
            bill.thaw(self._class_of(use.pack.id), use.pack.size, "bulk", _THAW_DAYS)
            bill.read(self._class_of(use.pack.id), use.used_size)
            bill.write("" if use.pack.holds_trees else self._lifecycle.bulk_class, use.used_size)
        return bill.estimate()

    def _still_warm(self) -> set[str]:
        """Find the partly unused packs that are readable, where their class does not show that."""
        classes = self._lifecycle.auto_archive_classes if self._lifecycle else ()
        unclear = {id for id, info in self._classed.items() if info.storage_class in classes}
        uses = self._usage.uses() if unclear else ()
        wasteful = {use.pack.id for use in uses if use.used_blobs and use.unused_size}
        return {pack.id for pack in self._archive.survey(unclear & wasteful) if pack.is_ready}

    def _explain(self, plan: Plan) -> None:
        job = self._repo.job
        wasteful = {use.pack.id for use in plan.kept if use.used_blobs and use.unused_size}
        if held := len(wasteful & self.unmovable):
            option = "`delete_young`" if wasteful & self._young else "`repack_archived`"
            job.info(f"not repacking {plural(held, 'cold pack')} with unused data; see {option}")
        moved = {self._class_of(use.pack.id) for use in plan.repacked if use.pack.holds_data}
        if self._lifecycle and not self._lifecycle.bulk_class and (classes := moved - {""}):
            name = f"{self._lifecycle.provider}.{self._lifecycle.class_option}"
            option = f"the store option {name}={min(classes)}"
            job.warn(f"repacked data leaves its storage class unless you set {option}")

    def _duplicates_of_archived(self, plan: Plan) -> set[str]:
        """Return the packs to spare because the kept copy of one of their blobs is archived.

        A duplicate may be deleted only if the copy that stays can be verified.
        """
        usage, index = self._usage, self._usage.index
        staying = {index.number(use.pack.id) for use in plan.kept if use.pack.id in self._archived}
        return {
            index.packs[copy.pack].id
            for type in BlobType
            for _, id in usage.copies_to_keep(type, staying & usage.with_duplicates)
            for copy in index.find(type, id)
        }

    def _class_of(self, id: str) -> str:
        return info.storage_class if (info := self._classed.get(id)) else ""

    def _age(self, id: str) -> float:
        """Return a pack's age in days."""
        written_ns = info.modified_ns if (info := self._classed.get(id)) else 0
        return (self._repo.job.clock.now_ns() - written_ns) / SECOND / DAY
