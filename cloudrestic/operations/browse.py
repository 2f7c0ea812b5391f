"""Implements `ls`, `cat` and `list`, which show a snapshot or the raw files of a repository."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, get_args

from cloudrestic.errors import InputError
from cloudrestic.format.config import encode_config
from cloudrestic.format.ids import BlobType, is_file_id
from cloudrestic.format.key_file import encode_master_key
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.repository.index.blob_index import BlobSet
from cloudrestic.repository.index.index_files import load_index, read_index_files
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.session import Session
from cloudrestic.repository.snapshots import (
    SnapshotFilter,
    SnapshotList,
    expand_prefix,
    split_subfolder,
)
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.repository.trees.walk import find_directory, visits
from cloudrestic.runtime.paths import clean

CatKind = Literal["config", "masterkey", "key", "lock", "snapshot", "index", "pack", "blob", "tree"]
"""The kinds of file and blob that `Repository.cat` returns."""
FileKind = Literal["key", "lock", "snapshot", "index", "pack"]
"""The kinds of file that `Repository.file_ids` lists."""


class Opened(NamedTuple):
    """A snapshot, together with the reader that loads its trees and data."""

    snapshot: Snapshot
    reader: BlobReader
    root: bytes
    """The ID of the snapshot's root tree, or of the subfolder that was named."""


def open_snapshot(repo: Session, name: str, filter: SnapshotFilter) -> Opened:
    """Find a snapshot and load the index that is needed to read it.

    `name` is `latest` or the prefix of an ID, and may end in `:subfolder`.
    """
    name, folder = split_subfolder(name)
    snapshot = SnapshotList(repo).find(name, filter)
    reader = BlobReader(repo, load_index(repo))
    return Opened(snapshot, reader, find_directory(reader, bytes.fromhex(snapshot.tree), folder))


def find(repo: Session, name: str, filter: SnapshotFilter) -> Snapshot:
    """Find a snapshot by name.

    If the name ends in `:subfolder`, the result's tree is that folder.
    """
    with repo.reading():
        if ":" not in name:
            return SnapshotList(repo).find(name, filter)
        opened = open_snapshot(repo, name, filter)
        return dataclasses.replace(opened.snapshot, tree=opened.root.hex())


def ls(
    repo: Session, name: str, folders: Sequence[bytes], recursive: bool, filter: SnapshotFilter
) -> Iterator[tuple[bytes, Node]]:
    """Yield the path and node of each entry in a snapshot.

    If `folders` are given, yield only those folders and their entries.
    """
    for folder in folders:
        if not folder.startswith(b"/"):
            raise InputError(f"{shown(folder)} is not an absolute path", "start it with /")
    prefixes = [clean(folder).rstrip(b"/") + b"/" for folder in folders] or [b"/"]
    recursive = recursive or not folders

    def descend(path: bytes, node: Node) -> bool:
        path += b"/"
        return any(p.startswith(path) or (recursive and path.startswith(p)) for p in prefixes)

    with repo.reading():
        opened = open_snapshot(repo, name, filter)
        for step in visits(opened.reader, opened.root, descend, "list", repo.job.warn):
            repo.job.check()
            if (step.path + b"/").startswith(tuple(prefixes)):
                yield step.path, step.node


def cat(repo: Session, kind: CatKind, name: str, filter: SnapshotFilter) -> bytes:
    """Return the content of a repository file or blob.

    Pack and key files are returned as stored.
    """
    if kind not in get_args(CatKind):
        raise InputError(f"cannot show a {kind!r}", f"use one of {', '.join(get_args(CatKind))}")
    if kind == "config":
        return encode_config(repo.config)
    if kind == "masterkey":
        return encode_master_key(repo.codec.key)
    if kind == "lock":  # Take no lock, so that the user can see the lock that is in the way.
        return _file(repo, FileType.LOCK, name)
    with repo.reading():
        if kind == "tree":
            opened = open_snapshot(repo, name, filter)
            return opened.reader.load(BlobType.TREE, opened.root)
        if kind == "snapshot":
            return SnapshotList(repo).find(name, filter).document
        return _blob(repo, name) if kind == "blob" else _file(repo, FileType(kind), name)


def list_files(repo: Session, kind: FileKind) -> list[str]:
    """Return the sorted IDs of all repository files of one kind."""
    if kind not in get_args(FileKind):
        raise InputError(f"cannot list {kind!r}", f"use one of {', '.join(get_args(FileKind))}")
    if kind == "lock":  # Locking would list our own lock too.
        return sorted(repo.storage.list(FileType.LOCK))
    with repo.reading():
        return sorted(repo.storage.list(FileType(kind)))


def list_blobs(repo: Session) -> Iterator[tuple[str, str]]:
    """Yield the type and ID of each blob in the index, once."""
    seen = {type: BlobSet() for type in BlobType}
    with repo.reading():
        for pack in (pack for file in read_index_files(repo) for pack in file.packs):
            for blob in pack.blobs:
                if seen[blob.type].add(blob.id):
                    yield blob.type.value, blob.id.hex()


def _file(repo: Session, type: FileType, prefix: str) -> bytes:
    exists = is_file_id(prefix) and repo.storage.stat(type, prefix)
    id = prefix if exists else expand_prefix(prefix, repo.storage.list(type), type)
    if type in (FileType.PACK, FileType.KEY):
        return repo.storage.load(type, id)
    return repo.load_document(type, id)


def _blob(repo: Session, name: str) -> bytes:
    if not is_file_id(name):
        raise InputError(f"{name!r} is not the ID of a blob", "give all 64 hex digits")
    id = bytes.fromhex(name)
    reader = BlobReader(repo, load_index(repo))
    for type in BlobType:
        if reader.index.find(type, id):
            return reader.load(type, id)
    raise InputError(f"there is no blob {name}", "see `cloudrestic list blobs`")
