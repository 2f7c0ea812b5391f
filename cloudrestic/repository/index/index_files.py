"""Loads a repository's index files, and writes new ones."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from cloudrestic.errors import DamageError, MissingFileError, OutOfTimeError
from cloudrestic.format.batch import RECORD
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import (
    BLOBS_PER_FILE,
    CompactPack,
    Index,
    IndexedPack,
    decode_index,
    encode_index,
    encode_pack_entry,
    encode_records,
)
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.index.digests import Digest, Digests
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.cache import DIGESTS
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.clock import MINUTE

T = TypeVar("T")

REBUILD_HINT = "rebuild the index with `cloudrestic repair index`"

_WRITE_AT_LEAST_EVERY = 5 * MINUTE
"""This bounds the work that a crash can lose."""


class IndexFile(NamedTuple):
    """One index file, which is parsed as it is read."""

    id: str
    condemned: list[str]
    packs: Iterator[IndexedPack]
    """The packs, parsed lazily.

    Iterating raises `DamageError` if the file is damaged in any way.
    """
    compact: Iterator[CompactPack]
    """The same packs in the blob table's form, also parsed lazily."""
    is_legacy: bool


def read_index_files(repo: Session, ids: Iterable[str] | None = None) -> Iterator[IndexFile]:
    """Yield these index files, or all of them.

    When all are read and one vanishes meanwhile, the files that replace it are read instead.
    """
    if ids is not None:
        for id, document in repo.load_documents(FileType.INDEX, dict.fromkeys(ids)):
            yield _open(repo, id, document)
    else:
        yield from _read_listed(repo, repo.list_documents(FileType.INDEX), set())


def load_index(repo: Session) -> BlobIndex:
    """Load the whole index. List the snapshots first: each was written after its index files."""
    repo.job.detail("load index files")
    index = BlobIndex()
    _add_new_files(repo, index, ())
    if repo.storage.cache:
        repo.storage.cache.keep_only(FileType.PACK, index)
        repo.storage.cache.keep_only(DIGESTS, index.files)
    return index


@contextmanager
def borrowed_index(repo: Session) -> Iterator[BlobIndex]:
    """Load the index for a block. With a `MemoryCache`, read only the files that are new."""
    kept = repo.memory.indexes if repo.memory else []
    index = kept.pop() if kept else None
    if index is not None:
        _add_new_files(repo, index, ())
    if index is None or index.is_outdated or index.condemned:
        index = None  # So that the two are not in memory together.
        index = load_index(repo)
    try:
        yield index
    except OutOfTimeError:
        kept[:] = [index]
        raise
    kept[:] = [index]


def update_index(repo: Session, index: BlobIndex, *, with_own: bool = True) -> None:
    """Add the new index files, including all that were written before the last listing.

    Without `with_own`, the files that this session wrote are skipped.
    """
    repo.window.wait(index.listed_at)
    _add_new_files(repo, index, () if with_own else repo.saved_indexes)


def _add_new_files(repo: Session, index: BlobIndex, skipped: Iterable[str]) -> None:
    is_update, condemned = bool(index.listed_at), len(index.condemned)
    listing = repo.list_documents(FileType.INDEX)
    index.listed_at = repo.window.mark()
    for id in index.files.keys() - listing.keys():
        index.has_lost_files |= bool(index.files.pop(id))
    for file in _digests(repo, listing, {*index.files, *skipped}):
        index.add_file(file.id, file.packs, file.condemned, is_legacy=file.is_legacy)
    index.is_outdated |= index.has_lost_files or (is_update and len(index.condemned) > condemned)


def _digests(repo: Session, listing: dict[str, int], done: set[str]) -> Iterator[Digest]:
    kept = Digests(repo)
    for digest in kept.load({id: size for id, size in listing.items() if id not in done}):
        done.add(digest.id)
        yield digest
    for file in _read_listed(repo, listing, done):
        try:
            packs = list(file.compact)
        except DamageError as error:
            raise DamageError(str(error), REBUILD_HINT) from None
        digest = Digest(file.id, listing.get(file.id, 0), packs, file.condemned, file.is_legacy)
        kept.keep(digest)
        yield digest


def _read_listed(repo: Session, listing: dict[str, int], done: set[str]) -> Iterator[IndexFile]:
    while wanted := {id: size for id, size in listing.items() if id not in done}:
        done |= wanted.keys()
        missing = {}
        for id, document in repo.load_documents(FileType.INDEX, wanted):
            if isinstance(document, MissingFileError):
                missing[id] = document
            else:
                yield _open(repo, id, document)
        if missing:
            repo.window.wait()
            listing = repo.list_documents(FileType.INDEX)
            yield from (_open(repo, id, error) for id, error in missing.items() if id in listing)


def _open(repo: Session, id: str, document: bytes | DamageError) -> IndexFile:
    index = Index(iter(()), iter(()), [], False)

    def naming(packs: Iterator[T]) -> Iterator[T]:
        if isinstance(document, DamageError):
            raise document
        try:
            yield from packs
        except DamageError as error:
            raise repo.storage.damaged(FileType.INDEX, id, error) from None

    if isinstance(document, bytes):
        try:
            index = decode_index(document, allow_compressed=repo.config.compresses)
        except DamageError as error:
            document = repo.storage.damaged(FileType.INDEX, id, error)
    return IndexFile(
        id, index.condemned, naming(index.packs), naming(index.compact), index.is_legacy
    )


class IndexWriter:
    """Collects the entries of stored packs, and writes them as index files. It is thread-safe."""

    def __init__(self, repo: Session) -> None:
        self._repo = repo
        self._mutex = threading.Lock()
        self._entries: list[bytes] = []
        self._blobs = 0
        self._written_at = repo.job.clock.now_ns()

    def add(self, pack: IndexedPack) -> None:
        self._add(encode_pack_entry(pack), len(pack.blobs))

    def add_records(self, id: str, type: BlobType, records: bytes) -> None:
        self._add(encode_records(id, type, records), len(records) // RECORD.size)

    def flush(self) -> None:
        with self._mutex:
            entries, self._entries, self._blobs = self._entries, [], 0
            self._written_at = self._repo.job.clock.now_ns()
        if entries:
            id = self._repo.save_document(FileType.INDEX, encode_index(entries))
            self._repo.saved_indexes.append(id)

    def _add(self, entry: bytes, blobs: int) -> None:
        with self._mutex:
            self._entries.append(entry)
            self._blobs += blobs
            waited = self._repo.job.clock.now_ns() - self._written_at
            due = self._blobs >= BLOBS_PER_FILE or waited >= _WRITE_AT_LEAST_EVERY
        if due:
            self.flush()
