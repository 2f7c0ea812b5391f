"""Imports a vault's snapshots into a restic repository, by backing up each one as a source."""

import dataclasses
import io
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, cast

from msgspec.structs import replace

from cloudrestic.errors import DamageError, InputError
from cloudrestic.files.disk.relocated import Relocated
from cloudrestic.files.source import Entry, ReadInto
from cloudrestic.format.node import Node, is_safe_name
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.operations.backup.options import BackupOptions, BackupResult
from cloudrestic.operations.backup.steps import BackupSteps
from cloudrestic.operations.copy.options import CopyOptions, CopyResult
from cloudrestic.operations.snapshots import list_snapshots
from cloudrestic.operations.vault.spool import Spool
from cloudrestic.repository.opening import MemoryCache
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import SnapshotFilter, describe_snapshot, in_order
from cloudrestic.repository.trees.walk import children_of
from cloudrestic.vault.manifests import Record
from cloudrestic.vault.objects import KEPT_BYTES, Piece, Pieces, hint_for
from cloudrestic.vault.session import VaultSession
from cloudrestic.vault.trees import VaultReader

_OPTIONS = BackupOptions(checkpoint_interval=0)


def import_vault(vault: VaultSession, repo: Session, options: CopyOptions) -> CopyResult:
    """Import the chosen snapshots, except those whose exact time and source are already there."""
    if options.executor not in (None, "threads"):
        raise InputError("a vault cannot be imported on an executor", "leave out `executor`")
    named = [vault.find(str(name), options.filter) for name in options.snapshots]
    records = {r.snapshot.id: r for r in named or vault.choose(options.filter, must=True)}
    there = {_mark(s): s for s in list_snapshots(repo, (), SnapshotFilter())}
    repo.memory = repo.memory or MemoryCache()  # So that the index is loaded only once.
    copied, skipped, added = {}, {}, 0
    queue = sorted(records.values(), key=lambda record: in_order(record.snapshot))
    for number, record in enumerate(queue):
        old = record.snapshot
        if _mark(old) in there:
            skipped[old.id] = there[_mark(old)]
            continue
        hint_at_rest = _hint_at([later.snapshot for later in queue[number + 1 :]])
        result = _import(repo, record, VaultReader(vault.objects), hint_at_rest)
        assert result.snapshot is not None
        copied[old.id], added = result.snapshot, added + result.summary.data_added_packed
        repo.job.info(
            f"snapshot {result.snapshot.short_id} saved, imported from {describe_snapshot(old)}"
        )
    return CopyResult(copied=copied, skipped=skipped, bytes_added=added)


def _hint_at(later: Sequence[Snapshot]) -> str:
    ids = " ".join(snapshot.short_id for snapshot in later[:20]) + " ..." * (len(later) > 20)
    return f"; to import the later snapshots, name them: {ids}" if later else ""


def _mark(s: Snapshot) -> tuple[object, ...]:
    return s.time_ns, s.hostname, s.username, s.paths


def _import(repo: Session, record: Record, reader: VaultReader, hint: str) -> BackupResult:
    """Back up one snapshot of the vault, keeping its time, host, user and path."""
    old = record.snapshot
    names = list(filter(is_safe_name, old.paths[0].encode().replace(b"\\", b"/").split(b"/")))
    folder = b"/" + b"/".join(names[:-1] if record.manifest.is_of_file else names)
    source = Relocated(_VaultSource(reader, record, hint), folder)
    steps = BackupSteps(repo, _OPTIONS, [old.paths[0].encode()], repo.job.clock.now_ns())
    steps.time_ns, steps.host = old.time_ns, old.hostname
    with steps.locked():
        steps.find_parent()
        index = steps.load_index()
        resumption = steps.resume(steps.task, steps.parent, steps.parent)
        snapshot = dataclasses.replace(
            steps.describe(steps.store_whole(index, source, resumption)),
            username=old.username,
            uid=0,
            gid=0,
            utc_offset=old.utc_offset,
        )
        steps.save(index, snapshot, steps.omissions.coverage())
    return steps.finish()


class _Found(NamedTuple):
    """The handle of an entry of `_VaultSource`."""

    node: Node
    spool: Spool | None


class _VaultSource:
    """A vault's snapshot as a backup source. Any damage ends the import, so nothing is left out."""

    paths: Sequence[bytes] = (b"/",)
    is_stream = False

    def __init__(self, reader: VaultReader, record: Record, hint: str) -> None:
        self._reader = reader
        self._name = record.snapshot.short_id
        self._hint = hint
        with self._explaining(b"/"):
            self._root = reader.root(record)

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        tree = cast(_Found, directory.handle).node.subtree if directory else self._root
        folder, nodes = directory.location if directory else b"/", []
        with self._explaining(folder):
            for node in children_of(self._reader, tree, folder.count(b"/")):
                if isinstance(node, DamageError):
                    raise node
                nodes.append(node)
        spool = self._spool_for(nodes)
        for node in nodes:
            plain = replace(node, content=None, subtree=None)
            yield Entry(plain, posixpath.join(folder, node.name), _Found(node, spool))

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        return [b"".join(self._content(file)) for file in files]

    @contextmanager
    def open(self, file: Entry, offset: int) -> Iterator[ReadInto]:
        pieces, current = self._content(file, offset), io.BytesIO()

        def read_into(buffer: memoryview) -> int:
            nonlocal current
            while not (count := current.readinto(buffer)) and (piece := next(pieces, None)):
                current = io.BytesIO(piece)
            return count

        yield read_into

    def confirm(self) -> None:
        """Do nothing, because files cannot vanish from a snapshot."""

    def measure(self) -> Iterator[tuple[int, int]]:
        return iter(())

    def _spool_for(self, nodes: Sequence[Node]) -> Spool | None:
        bundled: list[Piece] = []
        for node in nodes:
            with suppress(DamageError):  # Reading the file will report it.
                bundled += (p for p in self._reader.pieces(node) if p.length < p.holder_size)
        is_large = sum(piece.length for piece in bundled) > KEPT_BYTES // 2
        return Spool(self._reader.objects, bundled) if is_large else None

    def _content(self, file: Entry, offset: int = 0) -> Iterator[bytes]:
        node, spool = cast(_Found, file.handle)
        with self._explaining(file.location):
            whole = Pieces(self._reader.pieces(node))
            pieces = whole.cut(offset, whole.size)
            yield from map(spool.read, pieces) if spool else self._reader.objects.content(pieces)

    @contextmanager
    def _explaining(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except DamageError as error:
            message = f"cannot import {shown(path)} of snapshot {self._name}: {error}"
            raise DamageError(message, hint_for(error) + self._hint) from None
