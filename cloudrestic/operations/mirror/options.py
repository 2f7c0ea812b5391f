"""What a mirror takes and gives."""

from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.repository.storage.prices import Estimate
from cloudrestic.runtime.executors import ExecutorChoice, check_executor
from cloudrestic.runtime.time_limit import check_duration


@dataclass(frozen=True, kw_only=True)
class MirrorOptions:
    """Named after the flags of `cloudrestic mirror`."""

    delete: bool = False
    """Remove from the destination what the source no longer has."""
    verify: bool = False
    """Read all of the destination back, and copy again what is damaged there."""
    dry_run: bool = False
    executor: ExecutorChoice = None
    max_duration: float | None = None
    """Seconds within which to stop and raise `OutOfTimeError`, if not done by then."""

    def __post_init__(self) -> None:
        check_executor(self.executor)
        check_duration(self.max_duration)
        if self.verify and self.max_duration:
            raise InputError(
                "verify and max-duration cannot be used together: each run would begin anew",
                "run `check --read-data --max-duration` on the destination afterwards",
            )


@dataclass(frozen=True, kw_only=True)
class MirrorResult(ResultWithProblems):
    """What was done, or in a dry run would be."""

    files_copied: int = 0
    bytes_copied: int = 0
    files_copied_on_server: int = 0
    """Of those copied."""
    files_skipped: int = 0
    """They were there already."""
    files_verified: int = 0
    files_deleted: int = 0
    bytes_deleted: int = 0
    cost: Estimate | None = None
    """Of the copying, in a dry run with an end on S3 or GCS."""


class MirrorIncompleteError(IncompleteError[MirrorResult]):
    """The source is damaged. The destination is sound, but does not have all that it has."""
