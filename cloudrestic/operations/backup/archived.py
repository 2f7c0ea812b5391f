"""Finds what earlier snapshots hold of an archived object, which cannot be read again."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import cast

from msgspec import Raw

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.nodes import name_for, named
from cloudrestic.files.source import Entry
from cloudrestic.format.folders import ShardedFolder
from cloudrestic.format.node import Node
from cloudrestic.format.tree import decode_node, split_entries
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic_backends.bucket import Item

_Versions = list[Sequence[Raw] | ShardedFolder]
"""The entries of each different tree that the snapshots have for one folder."""


class EarlierCopies:
    """Looks objects up in some snapshots. Only the folders above the last one stay in memory."""

    def __init__(self, reader: BlobReader, roots: Sequence[bytes]) -> None:
        self._reader = reader
        self._roots = roots
        self._open: list[tuple[str, _Versions]] = []

    def of(self, file: Entry) -> Iterator[Node]:
        """Yield the earlier nodes of an object, under the name that it has now.

        That name changes when a folder with the same name appears or disappears.
        """
        *folders, part = cast(Item, file.handle).key.split("/")
        versions, plain = self._versions_of(["", *folders]), name_for(part, "file")
        for name in dict.fromkeys((plain, name_for(part, "file", has_twin=True))):
            for node in _named(versions, name):
                if node.type == "file":
                    yield named(node, part, has_twin=file.node.name != plain)

    def _versions_of(self, path: Sequence[str]) -> _Versions:
        opened = self._open
        for depth, part in enumerate(path):
            if depth >= len(opened) or opened[depth][0] != part:
                del opened[depth:]
                trees = self._roots
                if opened:
                    folders = _named(opened[-1][1], name_for(part, "dir"))
                    trees = [folder.subtree for folder in folders if folder.subtree]
                opened.append((part, self._load(trees)))
        return opened[len(path) - 1][1]

    def _load(self, trees: Iterable[bytes]) -> _Versions:
        versions: _Versions = []
        folders = self._reader.folders
        for tree in dict.fromkeys(trees):
            with suppress(DamageError):  # Damage in the parent is reported by the walk.
                opened = folders.open(tree)
                versions.append(
                    split_entries(opened)
                    if isinstance(opened, bytes)
                    else ShardedFolder(folders, opened)
                )
        return versions


def _named(versions: _Versions, name: bytes) -> Iterator[Node]:
    for entries in versions:
        with suppress(DamageError):
            if isinstance(entries, ShardedFolder):
                yield from filter(None, [entries.get(name)])
                continue
            position = bisect_left(entries, name, key=lambda entry: decode_node(entry).name)
            if position < len(entries) and (node := decode_node(entries[position])).name == name:
                yield node
