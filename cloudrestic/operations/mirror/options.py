"""What a mirror takes and gives."""

from dataclasses import dataclass

from cloudrestic.operations.outcome import IncompleteError, Outcome
from cloudrestic.runtime.executors import ExecutorChoice, check_executor


@dataclass(frozen=True, kw_only=True)
class MirrorOptions:
    """Named after the flags of `cloudrestic mirror`."""

    delete: bool = False
    """Remove from the destination what the source no longer has."""
    verify: bool = False
    """Read all of the destination back, and copy again what is damaged there."""
    dry_run: bool = False
    executor: ExecutorChoice = None

    def __post_init__(self) -> None:
        check_executor(self.executor)


@dataclass(frozen=True, kw_only=True)
class MirrorResult(Outcome):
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


class MirrorIncompleteError(IncompleteError[MirrorResult]):
    """The source is damaged. The destination is sound, but does not have all that it has."""
