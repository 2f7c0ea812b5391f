"""Reading JSON that may be anything."""

from typing import Annotated, TypeVar

import msgspec

from cloudrestic.errors import DamageError

T = TypeVar("T")

UInt32 = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]


def decode(decoder: msgspec.json.Decoder[T], document: bytes | msgspec.Raw) -> T:
    try:
        return decoder.decode(document)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamageError(f"it is not valid: {error}") from None
    except RecursionError:
        raise DamageError("it is nested too deeply") from None
