"""Parses and formats the object IDs of a vault. An ID may contain a key, so no error quotes it."""

import base64
import binascii
import re
from typing import NamedTuple

from cloudrestic.errors import DamageError

_BLOCK = r"([A-Za-z]?[0-9a-f]{32,64})(?:\.((?:[0-9a-f]{2}){1,64}))?"
_STORED = re.compile(rf"(?:D|I([1-9][0-9]?),|L([1-9])){_BLOCK}")
"""The ID of a stored object. Kopia's format document writes `L1` for `I1,`."""
_SECTION = re.compile(r"S([0-9]{1,18}),([0-9]{1,18}),(.*)", re.DOTALL)
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_ASCII = bytes(range(0x80))


class Block(NamedTuple):
    """The name of a block, and its own key if the object format has such keys."""

    name: str
    key: bytes = b""

    def __repr__(self) -> str:
        return f"<block {self.name}>"


class Stored(NamedTuple):
    """The ID of an object that is stored in blocks.

    At level 0 the block is the content. At a higher level, the same ID one level lower is a list of
    the content's parts.
    """

    block: Block
    level: int = 0

    def __str__(self) -> str:
        key = f".{self.block.key.hex()}" * bool(self.block.key)
        return (f"I{self.level}," if self.level else "D") + self.block.name + key


class Section(NamedTuple):
    """The ID of a byte range of another object, whose ID is `of`."""

    start: int
    length: int
    of: str


def parse_object_id(text: str) -> bytes | Stored | Section:
    """Parse an object ID. If the ID contains the content inline, return that content as bytes."""
    if text.startswith("T"):
        return text[1:].encode(errors="replace")
    if re.fullmatch(r"B[\w-]*", text, re.ASCII):
        try:
            return base64.urlsafe_b64decode(text[1:] + "==")
        except binascii.Error:
            pass
    elif match := _STORED.fullmatch(text):
        block = Block(match[3], bytes.fromhex(match[4] or ""))
        return Stored(block, int(match[1] or match[2] or 0))
    elif match := _SECTION.fullmatch(text):
        return Section(int(match[1]), int(match[2]), match[3])
    raise DamageError("an object ID is not valid")


def inline_id(content: bytes) -> str:
    """Return an ID that contains the content: as text if Kopia would, or else as base64.

    Kopia chooses text if it estimates that the JSON will be shorter.
    """
    encoded = base64.urlsafe_b64encode(content).rstrip(b"=")
    escaped = sum(map(content.count, b'\\"\t\n\r'))
    cost = len(content) + escaped + 5 * len(content.translate(None, _ASCII))
    if cost < len(encoded) and not _NOT_TEXT.search(content):
        try:
            return "T" + content.decode()
        except UnicodeDecodeError:
            pass
    return "B" + encoded.decode()


def typable(id: str) -> str:
    """Return an equivalent ID with inline text in base64, so that it has no quotes or newlines."""
    if match := _SECTION.fullmatch(id):
        return id[: match.start(3)] + _as_base64(match[3])
    return _as_base64(id)


def _as_base64(id: str) -> str:
    if not id.startswith("T"):
        return id
    return "B" + base64.urlsafe_b64encode(id[1:].encode(errors="replace")).rstrip(b"=").decode()
