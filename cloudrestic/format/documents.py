"""Decodes untrusted JSON, and edits JSON objects without touching their other fields."""

from typing import Annotated, TypeVar

import msgspec

from cloudrestic.errors import DamageError

T = TypeVar("T")

UInt32 = Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]

_object_decoder = msgspec.json.Decoder(dict[str, msgspec.Raw])


def decode(decoder: msgspec.json.Decoder[T], document: bytes | memoryview | msgspec.Raw) -> T:
    """Decode JSON, and raise `DamageError` if it is not valid."""
    try:
        return decoder.decode(document)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamageError(f"it is not valid: {error}") from None
    except RecursionError:
        raise DamageError("it is nested too deeply") from None


def edit(document: bytes | msgspec.Raw, **changes: object) -> bytes:
    """Set fields of a JSON object; None removes a field. Other values keep their exact bytes."""
    fields = decode(_object_decoder, document) | changes
    return msgspec.json.encode({name: value for name, value in fields.items() if value is not None})
