"""The repository's `config` file."""

import re
import secrets
from dataclasses import dataclass
from typing import Self

import msgspec

from cloudrestic.errors import DamageError, Error
from cloudrestic.format.documents import decode
from cloudrestic.format.ids import parse_id
from cloudrestic.format.polynomial import DEGREE, is_irreducible, random_polynomial

VERSIONS = (1, 2)


@dataclass(frozen=True)
class Config:
    version: int
    id: str
    polynomial: int

    @classmethod
    def new(cls, version: int, polynomial: int | None = None) -> Self:
        return cls(version, secrets.token_hex(32), polynomial or random_polynomial())

    @property
    def compresses(self) -> bool:
        return self.version >= 2


class _Stored(msgspec.Struct):
    version: int = 0
    id: str = ""
    chunker_polynomial: str = ""


_decoder = msgspec.json.Decoder(_Stored)


def encode_config(config: Config) -> bytes:
    return msgspec.json.encode(_Stored(config.version, config.id, f"{config.polynomial:x}"))


def decode_config(document: bytes) -> Config:
    stored = decode(_decoder, document)
    if stored.version not in VERSIONS:
        raise Error(
            f"the repository has format version {stored.version}, and we know only 1 and 2",
            "upgrade cloudrestic",
        )
    is_hex = re.fullmatch(r"[0-9a-fA-F]{1,16}", stored.chunker_polynomial)
    polynomial = int(stored.chunker_polynomial, 16) if is_hex else 0
    if polynomial >> DEGREE != 1 or not is_irreducible(polynomial):
        raise DamageError("its chunker polynomial is not valid")
    # The ID names a folder in the cache, so it must be nothing but hex digits.
    return Config(stored.version, parse_id(stored.id).hex(), polynomial)
