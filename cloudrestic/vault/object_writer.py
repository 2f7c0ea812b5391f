"""Writes objects to a vault's repository, and uploads their blocks in the background."""

import threading
from collections.abc import Iterable
from functools import partial
from typing import Self

from cloudrestic.errors import DamageError, InputError
from cloudrestic.format.codec import corrupted_in_memory
from cloudrestic.runtime.workers import Workers, cpu_count
from cloudrestic.vault import limits
from cloudrestic.vault.ids import Block, Stored, inline_id
from cloudrestic.vault.listings import encode_list
from cloudrestic.vault.session import VaultSession


class ObjectWriter:
    """Writes objects from any thread, and returns their IDs before their blocks are uploaded.

    All blocks are stored once the `with` block has ended without an error.
    """

    def __init__(self, vault: VaultSession) -> None:
        self.blocks_added = self.bytes_added = 0
        self._blocks = vault.blocks
        self._format = vault.format
        self._codec = vault.format.codec()
        self._verifies = vault.settings.extra_verify
        self._job = vault.job
        self._claimed: set[str] = set()
        self._mutex = threading.Lock()
        threads = max(vault.blocks.store.connections, cpu_count())
        self._uploads = Workers(vault.job, "upload", threads, vault.settings.budget.total // 2)

    def write(self, content: Iterable[bytes], *, may_inline: bool) -> tuple[str, int]:
        """Write an object, and return its ID and its size."""
        stored, size = self._write(content, may_inline)
        return str(stored), size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._uploads.__exit__(kind, error, traceback)

    def _write(self, content: Iterable[bytes], may_inline: bool) -> tuple[Stored | str, int]:
        largest, rest, parts = self._format.max_block_size, bytearray(), []
        for piece in content:
            rest += piece
            while len(rest) > largest:
                parts.append((largest, str(self._put(bytes(memoryview(rest)[:largest])))))
                del rest[:largest]
            if len(parts) > limits.PIECES // 2:  # The lists count as pieces too.
                raise InputError("a file is too large for this vault's blocks", "exclude it")
        if not parts and may_inline and len(rest) < max(self._format.max_inline_content_length, 1):
            return inline_id(bytes(rest)), len(rest)
        last = self._put(bytes(rest))
        if not parts:
            return last, len(rest)
        parts.append((len(rest), str(last)))
        listing = self._write([encode_list(parts)], may_inline=False)[0]
        assert isinstance(listing, Stored)
        return Stored(listing.block, listing.level + 1), sum(length for length, _ in parts)

    def _put(self, plaintext: bytes) -> Stored:
        block = self._codec.identify(plaintext)
        with self._mutex:
            is_new = block.name not in self._claimed
            self._claimed.add(block.name)
        if is_new:
            self._uploads.submit(
                partial(self._upload, block, plaintext), len(plaintext) + (64 << 10)
            )
        return Stored(block)

    def _upload(self, block: Block, plaintext: bytes) -> None:
        """Upload a block.

        An existing one is compared first, as another user may have written it.
        """
        sealed = self._codec.seal(block, plaintext)
        if (there := self._blocks.get(block.name, len(sealed))) == sealed:
            return
        try:
            if self._verifies:
                self._codec.open(block, sealed)
        except DamageError:
            raise corrupted_in_memory("block") from None
        if there is not None:
            self._job.warn(f"replacing the block {self._blocks.url(block.name)}, which is damaged")
        self._blocks.put(block.name, sealed)
        with self._mutex:
            self.blocks_added += 1
            self.bytes_added += len(sealed)
