"""Encodes and decodes the repository's `config` file."""

import re
import secrets
from dataclasses import dataclass, field
from typing import Self

import msgspec

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.documents import decode, edit
from cloudrestic.format.ids import parse_id
from cloudrestic.format.polynomial import DEGREE, is_irreducible, random_polynomial

VERSIONS = (1, 2)


@dataclass(frozen=True)
class Config:
    """A repository's format version, ID and chunker polynomial."""

    version: int
    id: str
    polynomial: int
    is_append_only: bool = field(default=False, compare=False)
    """Whether rustic has marked the repository as one from which nothing may be deleted."""
    document: bytes = field(default=b"{}", repr=False, compare=False)
    """The JSON as it is stored, including unknown fields."""

    @classmethod
    def new(cls, version: int, polynomial: int | None = None) -> Self:
        return cls(version, secrets.token_hex(32), polynomial or random_polynomial())

    @property
    def compresses(self) -> bool:
        return self.version >= 2


class _Stored(msgspec.Struct):
    """The JSON fields of the `config` file."""

    version: int = 0
    id: str = ""
    chunker_polynomial: str = ""
    append_only: object = None


_decoder = msgspec.json.Decoder(_Stored)


def encode_config(config: Config) -> bytes:
    polynomial = f"{config.polynomial:x}"
    return edit(
        config.document, version=config.version, id=config.id, chunker_polynomial=polynomial
    )


def decode_config(document: bytes) -> Config:
    stored = decode(_decoder, document)
    if stored.version not in VERSIONS:
        raise Error(
            f"the repository has format version {stored.version}, but only versions 1 and 2 are"
            " supported",
            "upgrade cloudrestic",
        )
    is_hex = re.fullmatch(r"[0-9a-fA-F]{1,16}", stored.chunker_polynomial)
    polynomial = int(stored.chunker_polynomial, 16) if is_hex else 0
    if polynomial >> DEGREE != 1 or not is_irreducible(polynomial):
        raise DamageError("its chunker polynomial is not valid")
    # The ID names a folder in the cache, so it must be nothing but hex digits.
    id = parse_id(stored.id).hex()
    return Config(stored.version, id, polynomial, bool(stored.append_only), document)
