"""The previous snapshot, by which unchanged files are known without reading them."""

from collections.abc import Callable, Sequence

from msgspec import Raw

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format import limits
from cloudrestic.format.compression import compress, decompress_up_to
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.tree import decode_node, join_entries, split_entries
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.repository.packs.blob_reader import BlobReader, damaged_tree
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import LATEST, SnapshotFilter, SnapshotList, split_tags
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import as_text

_VAST = 50_000
_AT_A_TIME = 4096


def find_parent(
    repo: Session, paths: Sequence[bytes], host: str, time_ns: int, options: BackupOptions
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


def announce_parent(job: Job, parent: Snapshot | None) -> None:
    job.info(
        f"using parent snapshot {parent.short_id}"
        if parent
        else "no parent snapshot found, will read all files"
    )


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
        self, reader: BlobReader, tree: bytes, on_damage: Callable[[DamageError], None]
    ) -> None:
        self._tree = tree
        self._on_damage = on_damage
        self._entries: list[Raw] = []
        """The next is the last."""
        self._next: Node | None = None
        self._later: list[bytes] = []
        """The rest of a vast directory, compressed, as its new tree will be in memory too."""
        try:
            entries = reader.entries(tree)
        except DamageError as error:
            on_damage(error)
            return
        if len(entries) > _VAST:
            starts = reversed(range(0, len(entries), _AT_A_TIME))
            self._later = [_shrunk(entries[start : start + _AT_A_TIME]) for start in starts]
            self._refill()
        else:
            self._entries = entries[::-1]

    def upcoming(self) -> bytes:
        """The entry that is next, not decoded. Most are only compared, and then passed."""
        return bytes(self._entries[-1]) if self._entries else b""

    def advance(self) -> None:
        self._entries.pop()
        self._next = None
        if self._later and not self._entries:
            self._refill()

    def find(self, name: bytes) -> Node | None:
        while self._entries:
            try:
                node = self._next = self._next or decode_node(self._entries[-1])
            except DamageError as error:
                self._entries = []
                self._on_damage(damaged_tree(self._tree, error))
                break
            if node.name > name:
                break
            self.advance()
            if node.name == name:
                return node
        return None

    def _refill(self) -> None:
        self._entries = split_entries(decompress_up_to(self._later.pop(), limits.TREE_BLOB))[::-1]


def _shrunk(entries: Sequence[Raw]) -> bytes:
    """A copy, because zstandard's result keeps the room that it might have needed."""
    return bytes(memoryview(compress(join_entries(entries), 1)))
