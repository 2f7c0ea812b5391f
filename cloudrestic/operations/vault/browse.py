"""Lists the snapshots of a vault, and shows the content of its objects."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import IO

from msgspec.structs import replace

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format.node import Node
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.strings import shown
from cloudrestic.repository.snapshots import SnapshotFilter, split_subfolder
from cloudrestic.repository.trees.walk import Fault, Leave, find_directory, walk
from cloudrestic.vault.ids import parse_object_id
from cloudrestic.vault.objects import hint_for
from cloudrestic.vault.session import VaultSession
from cloudrestic.vault.trees import VaultReader


def open_snapshot(
    vault: VaultSession, name: str, filter: SnapshotFilter
) -> tuple[Snapshot, VaultReader, bytes]:
    """Find a snapshot. Return it with a reader, and its root tree or the named `:subfolder`."""
    name, folder = split_subfolder(name)
    record, reader = vault.find(name, filter), VaultReader(vault.objects)
    return record.snapshot, reader, find_directory(reader, reader.root(record), folder)


def ls(vault: VaultSession, name: str, filter: SnapshotFilter) -> Iterator[tuple[bytes, Node, str]]:
    """Yield the path, node and object ID of every entry in a snapshot."""
    _, reader, root = open_snapshot(vault, name, filter)
    trees = [root]

    @lru_cache(64)
    def ids_in(tree: bytes) -> dict[bytes, str]:
        return {node.name: id for node, id in reader.listing(tree)}

    for step in walk(reader, root, lambda path, node: True):
        vault.job.check()
        if isinstance(step, Fault):
            raise DamageError(f"cannot list {shown(step.path)}: {step.error}", hint_for(step.error))
        if isinstance(step, Leave):
            trees.pop()
        else:
            yield (
                step.path,
                replace(step.node, content=None, subtree=None, inode=0),
                ids_in(trees[-1])[step.node.name],
            )
            trees += [step.node.subtree] if step.node.subtree else []


def show(vault: VaultSession, id: str, output: IO[bytes]) -> None:
    """Write an object's content to `output`. `id` may also be a snapshot's handle."""
    try:
        if re.fullmatch("v[0-9a-f]{16}", id):
            id = vault.object_of(id)
        parse_object_id(id)
    except DamageError as error:
        raise InputError(str(error), "see `cloudrestic vault ls --ids`") from None
    for piece in vault.objects.content(vault.objects.pieces(id).all):
        output.write(piece)
