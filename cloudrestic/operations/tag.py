"""Changes the tags of snapshots. Each snapshot that changes gets a new ID."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.shared_options import (
    filter_option,
    snapshots_option,
)
from cloudrestic.operations.snapshots import choose, save_edited
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    split_tags,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.options import (
    LIST,
    DeclaredOptions,
    clash,
    option,
)


@dataclass(frozen=True, kw_only=True)
class TagOptions(DeclaredOptions):
    """The options of `Repository.tag`. Each item may be a comma-separated list of tags."""

    set: Sequence[str] | None = option(
        None,
        LIST,
        "Replace all tags with these. An empty list removes all tags.",
        flag_help="Replace all tags with these. An empty value removes all tags.",
        metavar="A,B",
    )
    add: Sequence[str] = option((), LIST, "Add these tags.", metavar="A,B")
    remove: Sequence[str] = option((), LIST, "Remove these tags.", metavar="A,B")
    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "The snapshots to change. The default is all that pass the filter."
    )
    filter: SnapshotFilter = filter_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.set is None and not (self.add or self.remove):
            raise InputError("there is nothing to do", "give `set`, `add` or `remove`")
        if self.set is not None and (self.add or self.remove):
            raise clash("set", "add" if self.add else "remove")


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
