"""Encodes and decodes the checkpoints from which an interrupted operation resumes.

They are stored in `cloudrestic/checkpoints/`. The format is in docs/internals/stored-formats.md.
"""

from typing import Generic, TypeVar

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode

VERSION = 1

T = TypeVar("T")


class Reach(msgspec.Struct, frozen=True, order=True, array_like=True):
    """How far a run has progressed. Values of the same task can be compared."""

    place: str = ""
    amount: int = 0


class Checkpoint(msgspec.Struct, Generic[T]):
    """The saved progress of a task that takes several runs."""

    version: int
    time_ns: int
    state: T
    """The state that the operation saved. It is null once the task has ended."""
    packs: list[str] = []
    """The packs that no snapshot needs yet, but that a prune should keep."""
    since_ns: int = 0
    """When the first run began."""
    reach: Reach = Reach()
    best: Reach = Reach()
    setbacks: int = 0
    """How many runs since the `best` one got no further than the run before them."""


class _Versioned(msgspec.Struct):
    """The version of a checkpoint, which is checked before the rest is decoded."""

    version: int


def encode_checkpoint(checkpoint: Checkpoint[T] | Checkpoint[None]) -> bytes:
    return msgspec.json.encode(checkpoint)


def decode_checkpoint(document: bytes, kind: type[T]) -> Checkpoint[T]:
    if (version := decode(msgspec.json.Decoder(_Versioned), document).version) != VERSION:
        raise DamageError(f"it has version {version}, but only version {VERSION} is supported")
    return decode(msgspec.json.Decoder(Checkpoint[kind]), document)  # type: ignore[valid-type]
