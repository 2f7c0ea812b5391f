"""Keeps the bundles of a large directory in a temporary file, so each is fetched only once.

An import reads files in name order, and so keeps switching between the bundles of all months.
"""

import os
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import IO

from cloudrestic.errors import DamageError
from cloudrestic.format.crypto import Key
from cloudrestic.vault.ids import Block
from cloudrestic.vault.objects import Piece, VaultObjectReader


class Spool:
    """A temporary file, encrypted with a throwaway key. If it fails, pieces are fetched again."""

    def __init__(self, objects: VaultObjectReader, pieces: Iterable[Piece]) -> None:
        self._objects = objects
        self._key = Key.from_bytes(os.urandom(64))
        self._waiting: dict[Block | bytes, list[Piece]] = defaultdict(list)
        for piece in pieces:
            self._waiting[piece.holder].append(piece)
        self._places: dict[Piece, tuple[int, int]] = {}
        self._file: IO[bytes] | None = None
        self._mutex = threading.Lock()

    def read(self, piece: Piece) -> bytes:
        with self._mutex, suppress(OSError, DamageError):
            if neighbours := self._waiting.pop(piece.holder, None):
                self._put_aside(self._objects.load(piece, keep=True), neighbours)
            if self._file and (place := self._places.get(piece)):
                return self._key.unseal(os.pread(self._file.fileno(), *place))
        return b"".join(self._objects.content([piece]))

    def _put_aside(self, block: bytes, pieces: list[Piece]) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        for piece in pieces:
            sealed = self._key.seal(block[piece.offset : piece.offset + piece.length])
            start = self._file.tell()
            self._places[piece] = self._file.write(sealed), start
