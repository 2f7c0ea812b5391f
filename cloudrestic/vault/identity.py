"""Checks that a store holds this vault's repository, since blocks written elsewhere are lost.

The format has no marker for that, so a new repository gets a block of known content, whose name
derives from the secret. In a repository that Kopia made, the root of any snapshot serves instead.
"""

from collections.abc import Iterable
from contextlib import suppress

from cloudrestic.errors import DamageError, RepositoryNotFoundError
from cloudrestic.vault.block_store import BlockStore
from cloudrestic.vault.config import RepositoryFormat
from cloudrestic.vault.ids import Stored, parse_object_id

_MARKER = b"cloudrestic: the blocks are here"


def put_marker(blocks: BlockStore, format: RepositoryFormat) -> None:
    """Write the marker block, unless it exists."""
    block = (codec := format.codec()).identify(_MARKER)
    if blocks.size(block.name) is None:
        blocks.put(block.name, codec.seal(block, _MARKER))


def expect_own(blocks: BlockStore, format: RepositoryFormat, roots: Iterable[str]) -> None:
    """Raise unless the store has the marker block, or the block of one of the snapshot `roots`."""
    if blocks.size(format.codec().identify(_MARKER).name) is not None:
        return
    for root in roots:
        with suppress(DamageError):
            id = parse_object_id(root)
            if isinstance(id, Stored) and blocks.size(id.block.name) is not None:
                return
    raise RepositoryNotFoundError(
        f"{blocks.store.url} is not this vault's repository: it has none of its blocks",
        "check `store`, and that its disk is mounted; if the repository is lost, create a new"
        " vault",
    )
