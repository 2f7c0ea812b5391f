"""`cloudrestic/settings`: what all clients of a repository must agree on."""

from dataclasses import dataclass
from typing import Annotated

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.documents import decode, edit

VERSION = 1


@dataclass(frozen=True, kw_only=True)
class StoredSettings:
    """The settings that are kept in a repository, for every client."""

    consistency_window: float = 0.0
    """The most seconds for which the store may hide a write or a delete."""


class _Stored(msgspec.Struct):
    version: int
    consistency_window: Annotated[float, msgspec.Meta(ge=0, le=limits.WINDOW_SECONDS)] = 0.0


_decoder = msgspec.json.Decoder(_Stored)


def encode_settings(settings: StoredSettings, earlier: bytes = b"{}") -> bytes:
    """Fields of `earlier` that we do not know are kept."""
    return edit(earlier, version=VERSION, **vars(settings))


def decode_settings(document: bytes) -> StoredSettings:
    stored = decode(_decoder, document)
    if stored.version != VERSION:
        raise DamageError(f"it has version {stored.version}, and we know only {VERSION}")
    return StoredSettings(consistency_window=stored.consistency_window)
