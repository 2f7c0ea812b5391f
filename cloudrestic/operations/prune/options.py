"""What a prune takes and gives."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.arguments import expect, expect_count, freeze_lists
from cloudrestic_backends.options import parse_size


@dataclass(frozen=True, kw_only=True)
class PruneOptions:
    """Named after the flags of `cloudrestic prune`. Sizes are bytes."""

    max_unused: str | int = "5%"
    """The unused data to put up with: a share of what remains, a size, or `unlimited`."""
    max_repack_size: int | None = None
    repack_cacheable_only: bool = False
    """Repack no packs that hold only file data."""
    repack_uncompressed: bool = False
    repack_smaller_than: int | None = None
    repack_archived: bool = False
    """Thaw archived packs that are worth repacking, and repack those that are thawed."""
    delete_young: bool = False
    """Do not spare the packs that are within the minimum duration of their storage class."""
    dry_run: bool = False
    as_if_forgotten: Sequence[str] = ()
    """For a dry run: the full IDs of snapshots to leave out."""
    unsafe_recover_no_free_space: str | None = None
    """The repository's ID, to delete packs before anything but a lock is written."""

    def __post_init__(self) -> None:
        freeze_lists(self, "as_if_forgotten")
        tolerance(self.max_unused)
        expect_count("max_repack_size", self.max_repack_size or 0)
        expect_count("repack_smaller_than", self.repack_smaller_than or 0)
        if self.repack_smaller_than == 0:
            raise InputError("no pack is smaller than 0 bytes", "give a size such as 8M")
        if self.as_if_forgotten and not self.dry_run:
            raise InputError("as_if_forgotten is only for a dry run", "call `forget` first")


def check_fit(options: PruneOptions, repository_id: str, version: int, settings: Settings) -> None:
    if options.unsafe_recover_no_free_space not in (None, repository_id):
        raise InputError(
            "--unsafe-recover-no-free-space takes the repository's ID",
            f"try --max-repack-size 0 first; the ID is {repository_id}",
        )
    if options.repack_uncompressed and (version < 2 or settings.compression == "off"):
        raise InputError(
            "--repack-uncompressed needs compression, which is off or not in this version",
            "use a repository of version 2, and leave out --compression off",
        )
    if (options.repack_smaller_than or 0) > settings.pack_size:
        raise InputError(
            "--repack-smaller-than is above the size of new packs",
            "lower it, or raise --pack-size",
        )


def tolerance(max_unused: str | int) -> Callable[[int], float]:
    """From the bytes in use to the unused bytes that may stay."""
    expect("max_unused", max_unused, str | int)
    text = str(max_unused).strip()
    if text == "unlimited":
        return lambda used: math.inf
    if re.fullmatch(r"([0-9]{1,2}(\.[0-9]*)?|\.[0-9]+)%", text):
        percent = float(text[:-1])
        return lambda used: used * percent / max(100 - percent, 1e-9)
    try:
        size = parse_size(text)
    except ValueError:
        raise InputError(
            f"max-unused cannot be {text!r}", "give a share below 100%, a size, or unlimited"
        ) from None
    return lambda used: size


@dataclass(frozen=True, kw_only=True)
class PruneResult:
    """What was done, or in a dry run would be. Sizes are bytes in the store."""

    packs_kept: int
    packs_repacked: int
    """Those that went after what is needed of them was moved to new packs."""
    packs_deleted: int
    """Those that held nothing that is needed, or were in no index."""
    blobs_removed: int
    bytes_repacked: int
    bytes_freed: int
    bytes_remaining: int
    bytes_unused: int
    """Of those that remain."""
    uploads_aborted: int = 0
    cost: Estimate | None = None
    """Of a dry run on S3 or GCS."""
