"""The options, result and error that only the operations on a vault have."""

from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.operations.results import IncompleteError, ResultWithProblems
from cloudrestic.operations.shared_options import (
    caseless_patterns_option,
    patterns_option,
)
from cloudrestic.runtime.options import (
    SWITCH,
    TEXT,
    DeclaredOptions,
    option,
)


@dataclass(frozen=True, kw_only=True)
class VaultBackupOptions(DeclaredOptions):
    """The options of `Vault.backup`."""

    exclude: Sequence[str] = patterns_option("Leave out the paths that match a pattern.", "-e")
    iexclude: Sequence[str] = caseless_patterns_option("exclude")
    one_file_system: bool = option(
        False, SWITCH, "Do not cross into other file systems.", flags="-x"
    )
    host: str | None = option(
        None,
        TEXT,
        "Record this host name in the snapshot instead of the machine's own.",
        flags="-H",
        metavar="NAME",
        env="RESTIC_HOST",
    )
    description: str = option("", TEXT, "Store this note with the snapshot.")
    force: bool = option(
        False,
        SWITCH,
        "Read every file, compare every block that is already stored, and replace damaged blocks.",
        flags="-f",
    )


@dataclass(frozen=True, kw_only=True)
class VaultCheckResult(ResultWithProblems):
    """What the check of a vault found.

    Attributes:
        snapshots: How many snapshots were checked.
        blocks: How many blocks of file content were checked.
    """

    snapshots: int
    blocks: int


class VaultCheckFailedError(IncompleteError[VaultCheckResult]):
    """The vault or its repository is damaged."""
