"""Finds a backup's parent snapshot and reads its trees, to detect unchanged files."""

from collections.abc import Callable, Iterator, Sequence

from msgspec import Raw

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format import limits
from cloudrestic.format.compression import compress, decompress_up_to
from cloudrestic.format.file_run import FileRun
from cloudrestic.format.folders import damaged_tree
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.tree import decode_node, join_entries, name_in, split_entries
from cloudrestic.native import compare_files, match_files
from cloudrestic.operations.backup.options import BackupOptions
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    LATEST,
    SnapshotFilter,
    SnapshotList,
    pick_latest,
    snapshot_name,
    split_tags,
    steps_back,
)
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.text import as_text

_TREE_START = b'{"nodes":['
_HUGE_DIRECTORY = 50_000
_HUGE_TEXT = 8 << 20
_AT_A_TIME = 4096
_SPARE = 8
"""A run is compared with this many more entries than it has files, as some may be deleted."""


def find_parent(
    repo: Session, paths: Sequence[bytes], host: str, time_ns: int, options: BackupOptions
) -> Snapshot | None:
    """Return the snapshot that the options name, or else the latest one of the same group."""
    if options.force:
        return None
    snapshots = SnapshotList(repo)
    name = snapshot_name(options.parent or LATEST)
    if steps_back(name) is None:
        return snapshots.find(name, SnapshotFilter())
    tags = split_tags(options.tags)
    group = SnapshotFilter(
        hosts=[host] if "host" in options.group_by else (),
        paths=[as_text(path) for path in paths] if "paths" in options.group_by else (),
        tags=[",".join(tags)] if "tags" in options.group_by and tags else (),
    )
    parent = pick_latest(snapshots.timely(group, time_ns), name, group, repo.job)
    if options.source_at and not (parent or options.parent):  # A later one saves downloads too.
        return next(reversed(snapshots.timely(group, None)), None)
    if options.parent and parent is None:
        raise InputError("there is no earlier snapshot of this group", "leave out `parent`")
    return parent


def announce_parent(job: Job, parent: Snapshot | None) -> None:
    job.info(
        f"using parent snapshot {parent.short_id}"
        if parent
        else "no parent snapshot found, will read all files"
    )


def is_unchanged(now: Node, before: Node, options: BackupOptions) -> bool:
    """Tell whether a file is unchanged, so that its content can be taken from the parent."""
    return (
        before.type == "file"
        and before.content is not None
        and bool(before.content) == bool(before.size)
        and (now.size, now.mtime_ns) == (before.size, before.mtime_ns)
        and (options.ignore_inode or now.inode == before.inode)
        and (options.ignore_inode or options.ignore_ctime or now.ctime_ns == before.ctime_ns)
    )


class EarlierEntries:
    """The entries of one directory in an earlier tree. Look names up in ascending order."""

    def __init__(
        self, reader: BlobReader, tree: bytes, on_damage: Callable[[bytes, DamageError], None]
    ) -> None:
        """`on_damage` gets the ID of the tree or the shard that cannot be read."""
        self._folders = reader.folders
        self._tree = tree
        self._shards: list[Shard] = []
        """The shards that have not been read, with the next one at the end."""
        self._end = b""
        """The last name in the shard that is being read."""
        self._on_damage = on_damage
        self._entries: list[Raw] = []
        """The remaining entries in reverse order, so that the next one is at the end."""
        self._next: Node | None = None
        self._later: list[bytes] = []
        """The rest of a huge directory. It is compressed, as the new tree needs memory too."""
        self._text: memoryview | None = None
        """The rest of the tree, for as long as it need not be split into entries."""
        self._is_at_start = True
        self._open(tree)

    def match(self, run: FileRun, owner: str) -> tuple[FileRun, memoryview] | None:
        """See whether the tree goes on with exactly these files, which is the fastest comparison.

        If so, return them with their IDs, and their entries. Pass those to `skip_text`.
        """
        lead = _TREE_START if self._is_at_start else b","
        if self._text is None or self._text[: len(lead)] != lead:
            return None
        text = self._text[len(lead) :]
        found = match_files(run.records, owner.encode(), text)
        return found and (FileRun(found[0]), text[: found[1]])

    def skip_text(self, entries: memoryview) -> None:
        assert self._text is not None
        lead = len(_TREE_START) if self._is_at_start else 1
        self._text, self._is_at_start = self._text[lead + len(entries) :], False

    def upcoming(self) -> bytes:
        """Return the next entry without decoding it. Most entries are only compared as bytes."""
        self._seek(b"")
        return bytes(self._entries[-1]) if self._entries else b""

    def upcoming_from(self, name: bytes) -> Iterator[Raw]:
        """Return some of the next entries, in the shard that has this name if there are shards."""
        self._seek(name)
        return reversed(self._entries)

    def skip(self, count: int) -> None:
        del self._entries[len(self._entries) - count :]
        self._next = None
        if self._later and not self._entries:
            self._refill()

    def compare(self, run: FileRun, options: BackupOptions) -> tuple[int, int]:
        """Do as `find` and `is_unchanged` for a run, and note the outcome in its records.

        This stops at an earlier entry that is not plain. It returns how many files are done, and
        how many entries to `skip` for them.
        """
        self._split()
        upcoming = self._entries[: -len(run) - _SPARE : -1]
        is_all = len(upcoming) == len(self._entries) and not self._later
        minds_inode = not options.ignore_inode
        minds_ctime = minds_inode and not options.ignore_ctime
        return compare_files(run.records, upcoming, is_all, minds_inode, minds_ctime)

    def find(self, name: bytes) -> Node | None:
        """Return the node with this name, if any, and skip all entries up to it."""
        self._seek(name)
        while self._entries:
            try:
                if self._end and not self._next and name_in(self._entries[-1]) < name:
                    self.skip(1)  # An update passes most of a shard, so it is not decoded.
                    continue
                node = self._next = self._next or decode_node(self._entries[-1])
            except DamageError as error:
                self._entries = []
                self._on_damage(self._tree, damaged_tree(self._tree, error))
                break
            if node.name > name:
                break
            self.skip(1)
            if node.name == name:
                return node
        return None

    def _open(self, where: bytes | Shard) -> None:
        self._tree = where.tree if isinstance(where, Shard) else where
        try:
            opened = self._folders.open(where)
        except DamageError as error:
            self._on_damage(self._tree, error)
            return
        if not isinstance(opened, bytes):
            self._shards += reversed(opened)
            return
        self._text, self._is_at_start = memoryview(opened), True
        if isinstance(where, Shard) or len(opened) > _HUGE_TEXT:
            self._split()

    def _seek(self, name: bytes) -> None:
        """Make sure that the entries are split, and are those of the shard with this name."""
        if self._text is not None:
            self._split()
        while self._shards and (not self._entries or name > self._end):
            self._entries, self._later, self._next = [], [], None
            if (shard := self._shards.pop()).last >= name:
                self._end = shard.last
                self._open(shard)

    def _split(self) -> None:
        if self._text is None:
            return
        # An empty entry stands in for those that were passed.
        text = self._text if self._is_at_start else _TREE_START + b"{}" + self._text
        self._text = None
        try:
            entries = split_entries(text)[not self._is_at_start :]
        except DamageError as error:
            self._on_damage(self._tree, damaged_tree(self._tree, error))
            return
        if len(entries) > _HUGE_DIRECTORY:
            starts = reversed(range(0, len(entries), _AT_A_TIME))
            self._later = [_compressed(entries[start : start + _AT_A_TIME]) for start in starts]
            self._refill()
        else:
            self._entries = entries[::-1]

    def _refill(self) -> None:
        self._entries = split_entries(decompress_up_to(self._later.pop(), limits.TREE_BLOB))[::-1]


def _compressed(entries: Sequence[Raw]) -> bytes:
    """Compress entries. The result is copied, since zstandard returns an oversized buffer."""
    return bytes(memoryview(compress(join_entries(entries), 1)))
