"""Counts the files, blobs and bytes in snapshots, in one of several counting modes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from cloudrestic.errors import InputError
from cloudrestic.format.crypto import OVERHEAD
from cloudrestic.format.ids import BlobType, blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.operations.results import Result
from cloudrestic.operations.shared_options import (
    filter_option,
    snapshots_option,
)
from cloudrestic.operations.snapshots import choose
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, SnapshotList
from cloudrestic.repository.trees.needed_blobs import NeededBlobs
from cloudrestic.repository.trees.walk import Visit, visits
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.meter import Meter
from cloudrestic.runtime.options import (
    DeclaredOptions,
    ValueType,
    choice,
    option,
)

Mode = Literal["restore-size", "files-by-contents", "blobs-per-file", "raw-data"]


def _check_mode(name: str, mode: object) -> object:
    if mode == "debug":  # restic has this mode.
        raise InputError(
            'cloudrestic has no `mode="debug"`',
            "`cloudrestic cat` and `cloudrestic list` show the repository's files",
        )
    return choice(get_args(Mode)).check(name, mode)


@dataclass(frozen=True, kw_only=True)
class StatsOptions(DeclaredOptions):
    """The options of `Repository.stats`."""

    mode: Mode = option(
        "restore-size",
        ValueType("text", _check_mode),
        "What to count. restore-size is what a restore would write. files-by-contents counts"
        " identical files once. blobs-per-file also counts the identical blobs of one path once."
        " raw-data is what the store holds.",
        metavar="MODE",
    )
    snapshots: Sequence[Snapshot | str] = snapshots_option(
        "The snapshots to count. The default is all that pass the filter."
    )
    filter: SnapshotFilter = filter_option()


@dataclass(frozen=True, kw_only=True)
class Stats(Result):
    """Totals for the selected snapshots. A field that the chosen mode does not count is 0.

    Attributes:
        total_size: The total size in bytes. In `raw-data` mode it is the size as stored.
        total_uncompressed_size: The bytes that the blobs would occupy without compression
            (`raw-data`, repository version 2).
        compression_ratio: The uncompressed size of the compressed blobs, divided by their stored
            size.
        compression_progress: The percentage of the data that is stored compressed.
        compression_space_saving: The percentage of space that compression saves.
        total_file_count: The number of files. In `restore-size` mode it includes directories and
            all other entries.
        total_blob_count: The number of blobs.
        snapshots_count: The number of snapshots that were counted.
    """

    total_size: int = 0
    total_uncompressed_size: int = 0
    compression_ratio: float = 0
    compression_progress: float = 0
    compression_space_saving: float = 0
    total_file_count: int = 0
    total_blob_count: int = 0
    snapshots_count: int = 0


def stats(repo: Session, options: StatsOptions) -> Stats:
    """Count the selected snapshots in the mode that the options name."""
    job = repo.job
    with repo.reading():
        snapshots = choose(SnapshotList(repo), options.snapshots, options.filter, job)
        reader = BlobReader(repo, load_index(repo))
        roots = _roots(snapshots, job)
        if options.mode == "raw-data":
            return _raw_data(reader, roots, job, len(snapshots), repo.config.compresses)
        totals: Counter[str] = Counter(snapshots_count=len(snapshots))
        if options.mode == "restore-size":
            for root in roots:
                totals.update(_restore_size(_visits(reader, root, job)))
        else:
            totals.update(_by_contents(reader, roots, job, options.mode == "blobs-per-file"))
    return Stats(**totals)


def _roots(snapshots: Sequence[Snapshot], job: Job) -> Iterator[bytes]:
    meter = Meter(job, "plan", len(snapshots))
    for snapshot in snapshots:
        yield bytes.fromhex(snapshot.tree)
        meter.advance()


def _visits(
    reader: BlobReader, root: bytes, job: Job, seen: BlobSet | None = None
) -> Iterator[Visit]:
    """Walk a tree. If `seen` is given, skip the subtrees in it and add the others to it."""

    def descend(path: bytes, node: Node) -> bool:
        return seen is None or not node.subtree or seen.add(node.subtree)

    for step in visits(reader, root, descend, "count", job.warn):
        job.check()
        yield step


def _restore_size(visits: Iterator[Visit]) -> dict[str, int]:
    """Count the entries and bytes that a restore writes. Hard-linked data counts once."""
    count, size, inodes = 0, 0, set()
    for _, node in visits:
        count += 1
        is_linked = node.links != 1 and node.inode and node.type != "dir"
        size += 0 if is_linked and (node.device_id, node.inode) in inodes else node.size
        if is_linked:
            inodes.add((node.device_id, node.inode))
    return {"total_file_count": count, "total_size": size}


def _by_contents(
    reader: BlobReader, roots: Iterator[bytes], job: Job, per_path: bool
) -> Counter[str]:
    """Count files with equal content once, under the first path that has the content.

    With `per_path`, a blob that occurs several times under one path also counts once.
    """
    totals = Counter[str]()
    trees, contents, paths, uses = BlobSet(), BlobSet(), BlobSet(), BlobSet()
    for path, node in (visit for root in roots for visit in _visits(reader, root, job, trees)):
        if not contents.add(blob_id(node.content or b"")):
            continue
        if not per_path:
            totals.update(total_file_count=1, total_size=node.size)
        for id in node.blob_ids() if per_path else ():
            totals["total_file_count"] += paths.add(blob_id(path))
            if uses.add(blob_id(id + path)):
                size = reader.locate(BlobType.DATA, id)[0].size
                totals.update(total_blob_count=1, total_size=size)
    return totals


def _raw_data(
    reader: BlobReader, roots: Iterator[bytes], job: Job, snapshots: int, compresses: bool
) -> Stats:
    needed = NeededBlobs(reader, job)
    blobs = stored = plain = packed = unpacked = 0
    for blob in (blob for root in roots for blob in needed.add(root)):
        location = reader.locate(*blob)[0]
        blobs, stored, plain = blobs + 1, stored + location.length, plain + location.size + OVERHEAD
        if location.uncompressed_length:
            packed, unpacked = packed + location.length, unpacked + location.size + OVERHEAD
    plain *= compresses
    return Stats(
        total_size=stored,
        total_uncompressed_size=plain,
        compression_ratio=unpacked / packed if packed else 0,
        compression_progress=unpacked / plain * 100 if plain else 0,
        compression_space_saving=(1 - stored / plain) * 100 if plain else 0,
        total_blob_count=blobs,
        snapshots_count=snapshots,
    )
