"""Reading and editing JSON that may be anything."""

from typing import Annotated, TypeVar

import msgspec

from cloudrestic.errors import DamageError

T = TypeVar("T")

UInt32 = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]

_object_decoder = msgspec.json.Decoder(dict[str, msgspec.Raw])


def decode(decoder: msgspec.json.Decoder[T], document: bytes | msgspec.Raw) -> T:
    try:
        return decoder.decode(document)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamageError(f"it is not valid: {error}") from None
    except RecursionError:
        raise DamageError("it is nested too deeply") from None


def edit(document: bytes | msgspec.Raw, **changes: object) -> bytes:
    """Set fields of an object, or drop them with None. All others stay as they are spelled."""
    fields = decode(_object_decoder, document) | changes
    return msgspec.json.encode({name: value for name, value in fields.items() if value is not None})
