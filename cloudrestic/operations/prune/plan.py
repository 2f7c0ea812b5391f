"""Decides which packs a prune keeps, repacks and deletes. Nothing here touches a store."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from cloudrestic.format.limits import MIB
from cloudrestic.format.pack import pack_size
from cloudrestic.operations.prune.options import PruneOptions, PruneResult, tolerance
from cloudrestic.repository.index.blob_index import PackInfo
from cloudrestic.repository.packs.pack_writer import MAX_BLOBS_PER_PACK
from cloudrestic.runtime.text import byte_size, plural

_MIN_PACK_SIZE = 4 * MIB
_SMALL_PACKS_WORTH_JOINING = 10
_PACK_OVERHEAD = pack_size([])


class PackUse(NamedTuple):
    """How many blobs and bytes of one pack are needed, and whether a prune has condemned it."""

    pack: PackInfo
    used_blobs: int
    used_size: int
    is_condemned: bool = False

    @property
    def unused_size(self) -> int:
        return (
            self.pack.size - _PACK_OVERHEAD - self.used_size if self.used_blobs else self.pack.size
        )


@dataclass(frozen=True)
class Plan:
    """What a prune will do with each pack."""

    kept: Sequence[PackUse]
    repacked: Sequence[PackUse]
    unused: Sequence[PackUse]
    strays: Mapping[str, int]
    """The sizes of the packs that no index lists, by pack ID."""

    @property
    def obsolete(self) -> set[str]:
        """The IDs of all packs that will be deleted, including those that are repacked first."""
        return {use.pack.id for use in (*self.repacked, *self.unused)} | self.strays.keys()

    def sparing(self, ids: Set[str]) -> "Plan":
        """Return a plan that leaves these packs as they are."""
        spared = [use for use in (*self.repacked, *self.unused) if use.pack.id in ids]
        return replace(
            self,
            kept=[*self.kept, *spared],
            repacked=[use for use in self.repacked if use.pack.id not in ids],
            unused=[use for use in self.unused if use.pack.id not in ids],
            strays={id: size for id, size in self.strays.items() if id not in ids},
        )

    def result(self, uploads_aborted: int) -> PruneResult:
        gone = (*self.repacked, *self.unused)
        return PruneResult(
            packs_kept=len(self.kept),
            packs_repacked=len(self.repacked),
            packs_deleted=len(self.unused) + len(self.strays),
            blobs_removed=sum(use.pack.blobs - use.used_blobs for use in gone),
            bytes_repacked=_size(self.repacked),
            bytes_freed=_waste(gone) + sum(self.strays.values()),
            bytes_remaining=_size(self.kept) + _size(self.repacked) - _waste(self.repacked),
            bytes_unused=_waste(self.kept),
            uploads_aborted=uploads_aborted,
        )

    def summary(self) -> Iterator[str]:
        """Describe the plan in the words and columns of restic, which other programs parse."""
        r = self.result(0)
        staying = _blobs(self.kept) + sum(use.used_blobs for use in self.repacked)
        for title, blobs, size in (
            ("to repack:", _blobs(self.repacked), r.bytes_repacked),
            ("this removes:", r.blobs_removed - _blobs(self.unused), _waste(self.repacked)),
            ("to delete:", _blobs(self.unused), _size(self.unused) + sum(self.strays.values())),
            ("total prune:", r.blobs_removed, r.bytes_freed),
            ("remaining:", staying, r.bytes_remaining),
        ):
            yield f"{title:13} {blobs:10} blobs / {byte_size(size)}"
        share = r.bytes_unused / max(r.bytes_remaining, 1)
        unused = byte_size(r.bytes_unused)
        yield f"unused size after prune: {unused} ({share:.2%} of remaining size)"
        yield (
            f"this keeps {plural(r.packs_kept, 'pack')}, repacks {r.packs_repacked}"
            f" and deletes {r.packs_deleted}"
        )


def make_plan(
    packs: Sequence[PackUse],
    strays: Mapping[str, int],
    options: PruneOptions,
    *,
    compresses: bool,
    unmovable: Set[str] = frozenset(),
) -> Plan:
    """Choose the packs to repack, within the limits that the options set.

    `compresses` says whether the repository's version supports compression.
    """
    in_use = [use for use in packs if use.used_blobs]
    candidates = [use for use in in_use if use.pack.id not in unmovable]
    movable = [u for u in candidates if u.pack.holds_trees or not options.repack_cacheable_only]
    small = _small_packs(movable, options.repack_smaller_than or _usual_size(packs))

    def is_urgent(use: PackUse) -> bool:
        """Unused trees fill every client's cache, and mixed packs cannot be cached at all."""
        pack = use.pack
        to_compress = compresses and (pack.holds_trees or options.repack_uncompressed)
        return (
            use.is_condemned
            or (pack.holds_trees and (pack.holds_data or use.unused_size > 0))
            or (pack.holds_uncompressed and to_compress)
        )

    room = math.inf if options.max_repack_size is None else options.max_repack_size
    if options.unsafe_recover_no_free_space:
        room = 0
    excess = _waste(candidates) - tolerance(options.max_unused)(sum(u.used_size for u in in_use))
    repacked = {}
    for use in sorted(
        movable,
        key=lambda u: (not is_urgent(u), u.pack.id not in small, u.used_size / u.pack.size),
    ):
        is_wanted = is_urgent(use) or use.pack.id in small or (excess > 0 and use.unused_size)
        if is_wanted and use.pack.size <= room:
            repacked[use.pack.id] = use
            room -= use.pack.size
            excess -= use.unused_size
    return Plan(
        kept=[use for use in in_use if use.pack.id not in repacked],
        repacked=list(repacked.values()),
        unused=[use for use in packs if not use.used_blobs],
        strays=strays,
    )


def _usual_size(packs: Sequence[PackUse]) -> int:
    """Return a size a little below that of nearly all packs; smaller packs count as small.

    It does not depend on `pack_size`, so changing that setting causes no repacking.
    """
    sizes = sorted(use.pack.size for use in packs) or [0]
    return max(_MIN_PACK_SIZE, sizes[len(sizes) * 3 // 100]) * 4 // 5


def _small_packs(packs: Iterable[PackUse], below: int) -> set[str]:
    """Choose the small packs with unused data, and the others if there are enough to join."""
    small = [use for use in packs if use.pack.size < below]
    whole = [u for u in small if not u.unused_size and u.pack.blobs < MAX_BLOBS_PER_PACK]
    chosen = [use for use in small if use.unused_size]
    return {use.pack.id for use in chosen + whole * (len(whole) >= _SMALL_PACKS_WORTH_JOINING)}


def _blobs(packs: Iterable[PackUse]) -> int:
    return sum(use.pack.blobs for use in packs)


def _size(packs: Iterable[PackUse]) -> int:
    return sum(use.pack.size for use in packs)


def _waste(packs: Iterable[PackUse]) -> int:
    return sum(use.unused_size for use in packs)
