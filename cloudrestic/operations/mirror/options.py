"""The options, result and error of a mirror."""

from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    executor_option,
    max_duration_option,
)
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.executors import ExecutorChoice
from cloudrestic.runtime.options import (
    SWITCH,
    DeclaredOptions,
    OptionalDuration,
    option,
)


@dataclass(frozen=True, kw_only=True)
class MirrorOptions(DeclaredOptions):
    """The options of `cloudrestic.mirror`."""

    delete: bool = option(
        False, SWITCH, "Delete the files in the destination that the source no longer has."
    )
    verify: bool = option(
        False, SWITCH, "Read the whole destination back, and copy damaged files again."
    )
    dry_run: bool = option(
        False,
        SWITCH,
        "Only count what would be copied and deleted.",
        flags="-n",
        flag_help="Only count what would be copied and deleted. With -v, list every file.",
    )
    executor: ExecutorChoice = executor_option("copy the data")
    max_duration: OptionalDuration = max_duration_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.verify and self.max_duration:
            raise InputError(
                "`verify` and `max_duration` cannot be used together, because each run would"
                " verify from the start",
                "run `cloudrestic check --read-data --max-duration` on the destination afterwards",
            )


@dataclass(frozen=True, kw_only=True)
class MirrorResult(ResultWithProblems):
    """What a mirror did, or what a dry run would do.

    Attributes:
        files_copied: How many files were copied.
        bytes_copied: The size of the copied files.
        files_copied_on_server: How many of `files_copied` the service copied by itself.
        files_skipped: The files that the destination already had.
        files_verified: How many files of the destination were read back.
        files_deleted: How many files were deleted from the destination.
        bytes_deleted: The size of the deleted files.
        cost: The estimated cost of copying. Only a dry run to or from S3 or GCS has one.
    """

    files_copied: int = 0
    bytes_copied: int = 0
    files_copied_on_server: int = 0
    files_skipped: int = 0
    files_verified: int = 0
    files_deleted: int = 0
    bytes_deleted: int = 0
    cost: Estimate | None = None


class MirrorIncompleteError(IncompleteError[MirrorResult]):
    """The source is damaged. The destination is consistent, but lacks some of its files."""
