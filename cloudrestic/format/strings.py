"""Escapes file names and strings exactly as Go does, since the bytes decide a tree's ID.

There are two escapings: that of `strconv.Quote`, and that of JSON strings.
"""

import re

from cloudrestic.errors import DamageError
from cloudrestic.format.printable import is_printable
from cloudrestic.runtime.text import as_text

_NAMED = dict(zip('\a\b\t\n\v\f\r"\\', 'abtnvfr"\\', strict=True))
_UNNAMED = {letter.encode(): character.encode() for character, letter in _NAMED.items()}
_JSON_NAMED = {character: f"\\{_NAMED[character]}" for character in '\b\t\n\f\r"\\'}

_NOT_PLAIN_ASCII = re.compile(r'[^ -~]|["\\]')
_NEEDS_ANY_ESCAPE = re.compile(rb'[^ -~]|["\\<>&]')
_NEEDS_JSON_ESCAPE = re.compile('[\x00-\x1f"\\\\<>&\u2028\u2029\ud800-\udfff]')
_ESCAPE = re.compile(
    rb'\\(?:x([0-9a-fA-F]{2})|([0-3][0-7]{2})|(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|(.?))|["\n]',
    re.DOTALL,
)


def json_string(text: str) -> str:
    return f'"{_NEEDS_JSON_ESCAPE.sub(_json_escape, text)}"'


def encode_name(name: bytes) -> str:
    """Encode a file name as the JSON string that a tree contains."""
    if _NEEDS_ANY_ESCAPE.search(name) is None:
        return f'"{name.decode()}"'
    return json_string(quote(name))


def quote(raw: bytes) -> str:
    """Escape bytes like Go's `strconv.Quote`, without the outer quotes."""
    return _NOT_PLAIN_ASCII.sub(_go_escape, as_text(raw))


def unquote(quoted: str) -> bytes:
    if "\\" not in quoted and '"' not in quoted and "\n" not in quoted:
        return quoted.encode()
    return _ESCAPE.sub(_go_unescape, quoted.encode())


def shown(name: bytes | str) -> str:
    """Return a name for display: unchanged, or quoted if it has unprintable characters."""
    text = as_text(name) if isinstance(name, bytes) else name
    if text.isprintable() and not text.startswith('"'):
        return text
    return f'"{_NOT_PLAIN_ASCII.sub(_go_escape, text)}"'


def _json_escape(match: re.Match[str]) -> str:
    character = match[0]
    if "\ud800" <= character <= "\udfff":
        return "\\ufffd"
    return _JSON_NAMED.get(character) or f"\\u{ord(character):04x}"


def _go_escape(match: re.Match[str]) -> str:
    character = match[0]
    point = ord(character)
    if character in _NAMED:
        return f"\\{_NAMED[character]}"
    if point < 0x80 or 0xDC80 <= point <= 0xDCFF:
        return f"\\x{point & 0xFF:02x}"
    if is_printable(character):
        return character
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}"


def _go_unescape(match: re.Match[bytes]) -> bytes:
    hexadecimal, octal, unicode, letter = match.groups()
    if hexadecimal or octal:
        return bytes([int(hexadecimal, 16) if hexadecimal else int(octal, 8)])
    if unicode:
        point = int(unicode[1:], 16)
        if point <= 0x10FFFF and not 0xD800 <= point <= 0xDFFF:
            return chr(point).encode()
    elif letter in _UNNAMED:
        return _UNNAMED[letter]
    raise DamageError("it has a name that is not quoted properly")
