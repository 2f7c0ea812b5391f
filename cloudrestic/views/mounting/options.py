"""The options of a mount."""

from collections.abc import Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.operations.shared_options import (
    filter_option,
)
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.options import (
    LIST,
    SWITCH,
    TEXT,
    DeclaredOptions,
    option,
)
from cloudrestic.views.mounting.layout import PATH_TEMPLATES, TIME_TEMPLATE


@dataclass(frozen=True, kw_only=True)
class MountOptions(DeclaredOptions):
    """The options of `cloudrestic.mount`."""

    filter: SnapshotFilter = filter_option("Show only the snapshots that pass this filter.")
    allow_other: bool = option(
        False, SWITCH, "Let other users read the mount, as far as the files' modes allow."
    )
    no_default_permissions: bool = option(
        False, SWITCH, "With `allow_other`, ignore the modes and let all users read everything."
    )
    owner_root: bool = option(False, SWITCH, "Show root as the owner of every file.")
    path_templates: Sequence[str] = option(
        PATH_TEMPLATES,
        LIST,
        "The paths under which snapshots appear: %i is the short ID, %I the full ID, %u the user,"
        " %h the host, %t a tag and %T the time.",
        flags="--path-template",
        metavar="TEMPLATE",
    )
    time_template: str = option(
        TIME_TEMPLATE,
        TEXT,
        "The format of %T, written as Go writes time layouts.",
        flags="--time-template --snapshot-template",
        metavar="TEMPLATE",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.time_template.strip("/") or not all(self.path_templates):
            raise InputError("a template is empty", "leave it out to use the default")
