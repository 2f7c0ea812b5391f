"""Reads and writes named blocks in a store, in Kopia's sharded or flat layout.

Kopia shards the blocks into folders on disks, and keeps them flat in buckets.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from cloudrestic.errors import MissingFileError
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic_backends import Store

SHARDS = (3, 3)

_SUFFIX = ".f"
_SHORT_NAME = 20
_KEYS_LOOKED_AT = 2000


class Arrangement(NamedTuple):
    """The layout that maps the names of blocks to the keys of a store."""

    shards: tuple[int, ...] | None
    """The length of the folder name at each level, or None for a flat layout."""
    prefix: str = ""
    """The text that is put in front of every name."""

    def key(self, name: str) -> str:
        name, folders = self.prefix + name, ""
        if self.shards is None:
            return name
        for length in self.shards if len(name) >= _SHORT_NAME else ():
            folders, name = f"{folders}{name[:length]}/", name[length:]
        return folders + name + _SUFFIX


def usual_shards(store: Store) -> tuple[int, ...] | None:
    return None if store.place else SHARDS


def detect_shards(store: Store, otherwise: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """Detect the sharding from the existing keys, or return `otherwise` if there are no blocks.

    A repository does not record its sharding, and may have been copied from another kind of store.
    """
    with store_errors():
        for info in itertools.islice(store.list(), _KEYS_LOOKED_AT):
            *folders, last = info.key.removesuffix(_SUFFIX).split("/")
            if _is_block_name("".join([*folders, last])) and (
                info.key.endswith(_SUFFIX) or not folders
            ):
                return tuple(map(len, folders)) if info.key.endswith(_SUFFIX) else None
    return otherwise


def _is_block_name(name: str) -> bool:
    digest = name.removeprefix("H")
    return len(digest) in (32, 64) and not digest.strip("0123456789abcdef")


class BlockStore:
    """A store whose objects are addressed by the names of blocks or of vault items."""

    def __init__(self, store: Store, arrangement: Arrangement) -> None:
        self.store = store
        self._arrangement = arrangement

    def url(self, name: str) -> str:
        return f"{self.store.url}/{self._arrangement.key(name)}"

    def get(self, name: str, limit: int) -> bytes | None:
        """Read a block, or return None if it is missing. At most `limit + 1` bytes are read."""
        try:
            with store_errors():
                return self.store.get(self._arrangement.key(name), 0, limit + 1)
        except MissingFileError:
            return None

    def size(self, name: str) -> int | None:
        try:
            with store_errors():
                return self.store.stat(self._arrangement.key(name)).size
        except MissingFileError:
            return None

    def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        with store_errors():
            self.store.put(self._arrangement.key(name), data, if_absent=if_absent)

    def names(self) -> Iterator[str]:
        """Yield the names that have the layout's prefix, with that prefix removed."""
        shards, prefix = self._arrangement
        # Only buckets can list by a part of a name.
        is_folder = bool(shards) and len(prefix) == (shards or SHARDS)[0]
        start = f"{prefix}/" if is_folder else prefix if shards is None and self.store.place else ""
        with store_errors():
            for info in self.store.list(start):
                name = info.key.removesuffix(_SUFFIX).replace("/", "").removeprefix(prefix)
                if self._arrangement.key(name) == info.key:
                    yield name
