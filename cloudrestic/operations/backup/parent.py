"""The previous snapshot, by which unchanged files are known without reading them."""

from collections.abc import Callable, Iterator, Sequence

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.repository.repository import Repository
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter, SnapshotList, split_tags
from cloudrestic.runtime.text import as_text


def find_parent(
    repo: Repository, paths: Sequence[bytes], host: str, time_ns: int, options: BackupOptions
) -> Snapshot | None:
    if options.force:
        return None
    snapshots = SnapshotList(repo)
    if options.parent and options.parent != LATEST:
        name = options.parent if isinstance(options.parent, str) else options.parent.id
        return snapshots.find(name, SnapshotFilter())
    tags = split_tags(options.tags)
    group = SnapshotFilter(
        hosts=[host] if "host" in options.group_by else (),
        paths=[as_text(path) for path in paths] if "paths" in options.group_by else (),
        tags=[",".join(tags)] if "tags" in options.group_by and tags else (),
    )
    parent = snapshots.latest(group, not_after_ns=time_ns)
    if options.parent and parent is None:
        raise InputError("there is no earlier snapshot of this group", "leave out --parent")
    return parent


def is_unchanged(now: Node, before: Node, options: BackupOptions) -> bool:
    """Whether a file's content can be taken from the parent."""
    return (
        before.type == "file"
        and before.content is not None
        and bool(before.content) == bool(before.size)
        and (now.size, now.mtime_ns) == (before.size, before.mtime_ns)
        and (options.ignore_inode or now.inode == before.inode)
        and (options.ignore_inode or options.ignore_ctime or now.ctime_ns == before.ctime_ns)
    )


class Counterparts:
    """The nodes of a directory in the parent, looked up by ascending names."""

    def __init__(
        self, load: Callable[[], Iterator[Node]], on_damage: Callable[[DamageError], None]
    ) -> None:
        self._on_damage = on_damage
        self._nodes = self._guarded(load)
        self._next = next(self._nodes, None)

    def find(self, name: bytes) -> Node | None:
        while self._next is not None and self._next.name < name:
            self._next = next(self._nodes, None)
        return self._next if self._next is not None and self._next.name == name else None

    def _guarded(self, load: Callable[[], Iterator[Node]]) -> Iterator[Node]:
        try:
            yield from load()
        except DamageError as error:
            self._on_damage(error)
