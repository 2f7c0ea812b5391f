"""The options and result of a prune."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.operations.results import Result
from cloudrestic.repository.settings import Settings
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.arguments import expect_count
from cloudrestic.runtime.options import (
    LIST,
    SIZE,
    SWITCH,
    TEXT,
    DeclaredOptions,
    ValueType,
    of_type,
    option,
)
from cloudrestic_backends.options import parse_size


@dataclass(frozen=True, kw_only=True)
class PruneOptions(DeclaredOptions):
    """The options of `Repository.prune`."""

    max_unused: str | int = option(
        "5%",
        ValueType("text", of_type(str | int), "An integer is in bytes."),
        "Tolerate this much unused data, to repack less: a percentage of the repository after"
        " the prune, a size, or unlimited.",
        metavar="LIMIT",
    )
    max_repack_size: int | None = option(None, SIZE, "Repack at most this much data.")
    repack_cacheable_only: bool = option(
        False, SWITCH, "Repack only the packs that hold trees, and none with only file data."
    )
    repack_uncompressed: bool = option(
        False, SWITCH, "Repack the data that is not compressed, to compress it."
    )
    repack_smaller_than: int | None = option(
        None,
        SIZE,
        "Merge the packs that are smaller than this size, instead of the default threshold.",
    )
    repack_archived: bool = option(
        False,
        SWITCH,
        "Thaw the archived packs that are worth repacking, and repack those that have thawed.",
    )
    delete_young: bool = option(
        False,
        SWITCH,
        "Also delete packs that are younger than the minimum duration of their storage class.",
    )
    dry_run: bool = option(
        False,
        SWITCH,
        "Only report the plan.",
        flags="-n",
        flag_help="Only show the plan. With -v, list every pack.",
    )
    as_if_forgotten: Sequence[str] = option(
        (),
        LIST,
        "In a dry run, plan as if the snapshots with these full IDs had been removed.",
        on_command_line="no",
        in_events=False,
    )
    unsafe_recover_no_free_space: str | None = option(
        None,
        TEXT,
        "For a store that is full: delete packs before writing anything but a lock. To confirm,"
        " give the repository's ID.",
        metavar="ID",
        zero_is_default=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.max_unused, int):
            expect_count("`max_unused`", self.max_unused)
        tolerance(self.max_unused)
        if self.repack_smaller_than == 0:
            raise InputError("no pack is smaller than 0 bytes", "give a larger size")
        if self.as_if_forgotten and not self.dry_run:
            raise InputError(
                "`as_if_forgotten` is only for a dry run", "forget the snapshots first"
            )


def check_fit(options: PruneOptions, repository_id: str, version: int, settings: Settings) -> None:
    """Raise `InputError` if the options do not suit this repository."""
    if options.unsafe_recover_no_free_space not in (None, repository_id):
        raise InputError(
            "`unsafe_recover_no_free_space` takes the repository's ID",
            f"try `max_repack_size=0` first; the ID is {repository_id}",
        )
    if options.repack_uncompressed and (version < 2 or settings.compression == "off"):
        raise InputError(
            "`repack_uncompressed` needs compression, which is off or which this repository lacks",
            'use a repository of version 2, and leave out `compression="off"`',
        )
    if (options.repack_smaller_than or 0) > settings.pack_size:
        raise InputError(
            "`repack_smaller_than` is above the size of new packs",
            "lower it, or raise `pack_size`",
        )


def tolerance(max_unused: str | int) -> Callable[[int], float]:
    """Return a function from the bytes in use to the unused bytes that may remain."""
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
            f"`max_unused` cannot be {text!r}", "give a percentage below 100%, a size, or unlimited"
        ) from None
    return lambda used: size


@dataclass(frozen=True, kw_only=True)
class PruneResult(Result):
    """What a prune did, or what a dry run would do. Sizes are bytes in the store.

    Attributes:
        packs_kept: The packs that stay as they are.
        packs_repacked: The packs that were deleted after their needed blobs had been copied to new
            packs.
        packs_deleted: The packs that held no needed blob, or were in no index.
        blobs_removed: The unused or duplicate blobs that were removed.
        bytes_repacked: The size of the blobs that were copied to new packs.
        bytes_freed: By how much the repository has shrunk.
        bytes_remaining: The size of the data that remains.
        bytes_unused: How many of `bytes_remaining` no snapshot needs.
        uploads_aborted: The abandoned uploads that were removed.
        cost: The estimated cost of the prune. Only a dry run on S3 or GCS has one.
    """

    packs_kept: int
    packs_repacked: int
    packs_deleted: int
    blobs_removed: int
    bytes_repacked: int
    bytes_freed: int
    bytes_remaining: int
    bytes_unused: int
    uploads_aborted: int = 0
    cost: Estimate | None = None
