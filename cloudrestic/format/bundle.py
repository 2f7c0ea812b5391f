"""Encodes and decodes bundles, which hold copies of many small snapshot or index files.

They are stored in `cloudrestic/bundles/`. The format is in docs/internals/stored-formats.md.
"""

from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.crypto import OVERHEAD, Key
from cloudrestic.format.ids import file_id

_FRAMING = 3
"""The bytes that MessagePack adds to a file."""
ROOM = limits.BUNDLE - limits.KIB
"""The most that the files of one bundle may take, as `space_for` counts it."""

_File = Annotated[bytes, msgspec.Meta(min_length=OVERHEAD, max_length=limits.BUNDLED_FILE)]


class _Bundle(msgspec.Struct):
    version: Literal[1]
    files: list[_File]


_decoder = msgspec.msgpack.Decoder(_Bundle)


def space_for(files: Iterable[bytes]) -> int:
    return sum(len(file) + _FRAMING for file in files)


def seal_bundle(key: Key, files: Iterable[bytes]) -> bytes:
    return key.seal(msgspec.msgpack.encode(_Bundle(1, list(files))))


def open_bundle(key: Key, sealed: bytes) -> dict[str, bytes]:
    """Return the files by their IDs. The IDs are computed, so a file cannot have a wrong one."""
    try:
        bundle = _decoder.decode(key.unseal(sealed))
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise DamageError(f"it is not valid: {error}") from None
    return {file_id(file): file for file in bundle.files}
