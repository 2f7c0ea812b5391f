"""Encodes and decodes the settings that all clients of a repository share.

They are stored in the file `cloudrestic/settings`.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format import limits
from cloudrestic.format.documents import decode, edit
from cloudrestic.runtime.options import DURATION, DeclaredOptions, Duration, choice, option

VERSION = 1


@dataclass(frozen=True, kw_only=True)
class StoredSettings(DeclaredOptions):
    """The settings that are stored in a repository and apply to every client."""

    consistency_window: Duration = option(
        0.0,
        DURATION,
        "The longest time that a write or a delete may take to become visible in the store.",
    )
    retention: Duration = option(
        0.0, DURATION, "How long the bucket must keep each new file. 0 means no retention."
    )
    retention_mode: Literal["governance", "compliance"] = option(
        "governance",
        choice(["governance", "compliance"]),
        "In governance mode, users with a special permission can lift the retention. In"
        " compliance mode nobody can.",
    )


class _Stored(msgspec.Struct):
    """The JSON of the settings file."""

    version: int
    consistency_window: Annotated[float, msgspec.Meta(ge=0, le=limits.WINDOW_SECONDS)] = 0.0
    retention: Annotated[float, msgspec.Meta(ge=0, le=limits.RETENTION_SECONDS)] = 0.0
    retention_mode: Literal["governance", "compliance"] = "governance"
    retention_in: str = ""
    """The bucket and prefix where the retention applies. A copy elsewhere may not support it."""


_decoder = msgspec.json.Decoder(_Stored)


def encode_settings(settings: StoredSettings, place: str, earlier: bytes = b"{}") -> bytes:
    """Encode the settings, and keep the unknown fields of the `earlier` document."""
    return edit(earlier, version=VERSION, retention_in=place or None, **vars(settings))


def decode_settings(document: bytes, place: str) -> StoredSettings:
    """Decode the settings. The retention counts only if it was set for this `place`."""
    stored = decode(_decoder, document)
    if stored.version != VERSION:
        raise DamageError(
            f"it has version {stored.version}, but only version {VERSION} is supported"
        )
    return StoredSettings(
        consistency_window=stored.consistency_window,
        retention=stored.retention if place and stored.retention_in == place else 0.0,
        retention_mode=stored.retention_mode,
    )
