"""Defines the interface for reading trees and blobs from a restic repository or a vault."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import Span


class TreeReader(Protocol):
    """What a walk reads from."""

    def nodes(self, tree_id: bytes) -> Iterator[Node]: ...


class Reader(TreeReader, Protocol):
    """What a restore reads from.

    It returns only verified data, or raises `DamageError`.
    """

    connections: int
    is_local: bool

    def locate(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """Return the locations of a blob's copies. There is at least one."""

    def locate_all(self, ids: bytes) -> Iterable[BlobLocation]:
        """Locate one copy of each of these concatenated data blobs. The result can be reused."""

    def load_span(self, span: Span) -> Iterator[tuple[bytes, bytes | DamageError]]: ...

    def held_by(self, span: Span) -> int:
        """Return about how many downloaded bytes `load_span` holds at a time."""
