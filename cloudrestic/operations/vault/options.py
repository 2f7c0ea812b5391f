"""What the operations on a vault take and give, where restic's do not fit."""

from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.files.patterns import PathFilter
from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.runtime.arguments import expect, freeze_lists


@dataclass(frozen=True, kw_only=True)
class VaultBackupOptions:
    """Named after the flags of `cloudrestic vault backup`."""

    exclude: Sequence[str] = ()
    iexclude: Sequence[str] = ()
    one_file_system: bool = False
    host: str | None = None
    description: str = ""
    force: bool = False
    """Read every file, and compare every block that is there already."""

    def __post_init__(self) -> None:
        freeze_lists(self, "exclude", "iexclude")
        expect("host", self.host, str | None)
        expect("description", self.description, str)
        PathFilter(self.exclude, self.iexclude)  # Only to fail now on a bad pattern.


@dataclass(frozen=True, kw_only=True)
class VaultCheckResult(ResultWithProblems):
    snapshots: int
    blocks: int
    """Of files' content."""


class VaultCheckFailedError(IncompleteError[VaultCheckResult]):
    """The vault or its repository is damaged."""
