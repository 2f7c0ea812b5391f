"""Changes the tags of snapshots. Each snapshot that changes gets a new ID."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.snapshots import choose, save_edited
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    snapshot_names,
    split_tags,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.arguments import expect, freeze_lists


@dataclass(frozen=True, kw_only=True)
class TagOptions:
    """Named after the flags of `cloudrestic tag`. An item may be a comma-separated list."""

    set: Sequence[str] | None = None
    """Replace all tags with these. An empty list removes them."""
    add: Sequence[str] = ()
    remove: Sequence[str] = ()
    snapshots: Sequence[Snapshot | str] = ()
    """The default is all that pass the filter."""
    filter: SnapshotFilter = field(default_factory=SnapshotFilter)

    def __post_init__(self) -> None:
        freeze_lists(self, "add", "remove", *["set"] * (self.set is not None))
        object.__setattr__(self, "snapshots", snapshot_names(self.snapshots))
        expect("filter", self.filter, SnapshotFilter)
        if self.set is None and not (self.add or self.remove):
            raise InputError("there is nothing to do", "give --set, --add or --remove")
        if self.set is not None and (self.add or self.remove):
            raise InputError("--set cannot be used with --add or --remove", "choose one of them")


def tag(repo: Session, options: TagOptions) -> dict[str, Snapshot]:
    """Change the tags, and return each new snapshot under the ID of the one that it replaces."""
    retag = _retagging(options)
    changed = {}
    repo.expect_deletable()
    with repo.maintaining():
        for old in choose(SnapshotList(repo), options.snapshots, options.filter, repo.job):
            if (tags := retag(old.tags)) != old.tags:
                original = old.original or old.id
                changed[old.id] = save_edited(repo, old, tags=tags or None, original=original)
                repo.guard.confirm()
                repo.remove(FileType.SNAPSHOT, [old.id])
    return changed


def _retagging(options: TagOptions) -> Callable[[tuple[str, ...]], tuple[str, ...]]:
    if options.set is not None:
        replacement = tuple(split_tags(options.set))
        return lambda tags: replacement
    added, removed = dict.fromkeys(split_tags(options.add)), split_tags(options.remove)

    def retag(tags: tuple[str, ...]) -> tuple[str, ...]:
        extended = (*tags, *(tag for tag in added if tag not in tags))
        return tuple(tag for tag in extended if tag not in removed)

    return retag
