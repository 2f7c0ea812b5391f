"""Lists, loads, saves and removes the bundles of one type of file.

The bundles form a chain. Each covers a range of serial numbers, which is in its name. A new one
takes the next number, and the numbers of those that were merged into it. So a listing alone shows
which bundles were replaced, even if they could not be deleted.
"""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.bundle import open_bundle, seal_bundle
from cloudrestic.format.crypto import Key
from cloudrestic.repository.storage.errors import store_errors
from cloudrestic.repository.storage.files import Storage
from cloudrestic.repository.storage.layout import BUNDLES, FileType

BUNDLED_TYPES = (FileType.SNAPSHOT, FileType.INDEX)
WORTH_BUNDLING = 32
"""Fewer files than this are read one by one."""


class BundleGoneError(Exception):
    """A listed bundle no longer exists, usually because another client has merged it."""


class Bundle(NamedTuple):
    """One stored bundle."""

    key: str
    first: int
    last: int
    size: int


def chain_of(bundles: Iterable[Bundle]) -> list[Bundle]:
    """Return the bundles that no other has replaced, oldest first.

    Of two with the same range, the smaller counts, because a prune writes it to replace the other.
    """
    chain: list[Bundle] = []
    for bundle in sorted(bundles, key=lambda b: (b.first, -b.last, b.size, b.key)):
        if not chain or bundle.last > chain[-1].last:
            chain.append(bundle)
    return chain[-limits.BUNDLES :]


class BundleFiles:
    """The stored bundles of snapshots, or those of index files."""

    def __init__(self, storage: Storage, key: Key, type: FileType) -> None:
        self._storage = storage
        self._key = key
        self._folder = f"{BUNDLES}{type}/"
        self._name = re.compile(
            re.escape(self._folder) + r"([0-9]{12,99})-([0-9]{12,99})-[0-9a-f]{8}"
        )

    def list(self) -> list[Bundle]:
        with store_errors():
            return [
                Bundle(info.key, int(match[1]), int(match[2]), info.size)
                for info in self._storage.store.list(self._folder)
                if (match := self._name.fullmatch(info.key))
            ]

    def load(self, bundle: Bundle) -> dict[str, bytes]:
        """Return the files by their IDs. A damaged bundle has none."""
        if not 0 < bundle.size <= limits.BUNDLE:
            return {}
        if (sealed := self._storage.load_named(bundle.key, limits.BUNDLE)) is None:
            raise BundleGoneError
        try:
            return open_bundle(self._key, sealed)
        except DamageError:
            return {}

    def save(self, first: int, last: int, files: Iterable[bytes]) -> Bundle:
        key = f"{self._folder}{first:012d}-{last:012d}-{os.urandom(4).hex()}"
        self._storage.save_named(key, sealed := seal_bundle(self._key, files))
        return Bundle(key, first, last, len(sealed))

    def remove(self, bundles: Iterable[Bundle]) -> None:
        for bundle in bundles:
            self._storage.remove_named(bundle.key)
