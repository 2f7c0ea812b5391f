"""What the walk and the restorer need of a repository, be it restic's or a vault's."""

from collections.abc import Iterator
from typing import Protocol

from cloudrestic.errors import DamageError
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import Span


class Reader(Protocol):
    """Its methods raise `DamageError`, and give out nothing that they have not verified."""

    connections: int
    is_local: bool

    def nodes(self, tree_id: bytes) -> Iterator[Node]: ...

    def locate(self, type: BlobType, id: bytes) -> list[BlobLocation]:
        """At least one."""

    def load_span(self, span: Span) -> Iterator[tuple[bytes, bytes | DamageError]]: ...
