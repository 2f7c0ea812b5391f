"""Defines the options of a mount."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cloudrestic.errors import InputError
from cloudrestic.repository.snapshots import SnapshotFilter
from cloudrestic.runtime.arguments import expect, freeze_lists
from cloudrestic.views.mounting.layout import PATH_TEMPLATES, TIME_TEMPLATE


@dataclass(frozen=True, kw_only=True)
class MountOptions:
    """Named after the flags of `cloudrestic mount`."""

    filter: SnapshotFilter = field(default_factory=SnapshotFilter)
    allow_other: bool = False
    no_default_permissions: bool = False
    owner_root: bool = False
    path_templates: Sequence[str] = PATH_TEMPLATES
    time_template: str = TIME_TEMPLATE

    def __post_init__(self) -> None:
        freeze_lists(self, "path_templates")
        expect("time_template", self.time_template, str)
        if not self.time_template.strip("/") or not all(self.path_templates):
            raise InputError("a template is empty", "leave it out for the default")
