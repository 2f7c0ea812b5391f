"""`cloudrestic/checkpoints/`: how far an operation has got. docs/compatibility.md has the form."""

from typing import Generic, TypeVar

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode

VERSION = 1

T = TypeVar("T")


class Reach(msgspec.Struct, frozen=True, order=True, array_like=True):
    """How far a run has got. The reaches of one task can be compared."""

    place: str = ""
    amount: int = 0


class Checkpoint(msgspec.Struct, Generic[T]):
    version: int
    time_ns: int
    state: T
    """The operation's own. It is null once the task has ended."""
    packs: list[str] = []
    """Those that no snapshot needs yet, and that a prune should spare."""
    since_ns: int = 0
    """When the first run began."""
    reach: Reach = Reach()
    best: Reach = Reach()
    setbacks: int = 0
    """The runs since the `best` one that got no further than the run before."""


class _Versioned(msgspec.Struct):
    version: int


def encode_checkpoint(checkpoint: Checkpoint[T] | Checkpoint[None]) -> bytes:
    return msgspec.json.encode(checkpoint)


def decode_checkpoint(document: bytes, kind: type[T]) -> Checkpoint[T]:
    if (version := decode(msgspec.json.Decoder(_Versioned), document).version) != VERSION:
        raise DamageError(f"it has version {version}, and we know only {VERSION}")
    return decode(msgspec.json.Decoder(Checkpoint[kind]), document)  # type: ignore[valid-type]
