"""Carries an object's attributes, which may be any text, in HTTP headers, which must be ASCII.

Decoding undoes only what encoding would write again byte for byte. So an ASCII header returns
unchanged to the service that it came from, and text survives a move through that service.
"""

import base64
import re
from collections import Counter
from contextlib import suppress
from email.errors import HeaderParseError
from email.header import decode_header, make_header
from urllib.parse import quote

from cloudrestic_backends.attributes import USER, Attributes, descriptive

_PLAIN = re.compile(r"(?! )[ -~]*(?<! )")
_WORDS = re.compile(r"(?:=\?[\w-]+\?[BQbq]\?[!->@-~]*\?= *)+", re.ASCII)
_PARAMETER = re.compile(r';\s*([A-Za-z0-9_-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;]*))', re.DOTALL)
_WITH_PARAMETERS = ("content-disposition", "content-type")


class HeaderCodec:
    """Converts attributes to the headers of one service, and back."""

    def __init__(self, unfit: str, escape: str) -> None:
        """Describe the names of user metadata.

        The regular expression `unfit` matches each character that a name cannot have. Each of its
        bytes is written as `escape`, with two hexadecimal digits in place of `{}`.
        """
        self._unfit = unfit
        self._escape = escape
        self._escaped = re.compile(re.escape(escape).replace(r"\{\}", "([0-9a-f]{2})").encode())

    def encode(self, attributes: Attributes) -> dict[str, str]:
        """Return the attributes in ASCII, under the names that attributes have."""
        own = [name.removeprefix(USER) for name in attributes if name.startswith(USER)]
        twins = Counter(self._encode_name(name, self._unfit).lower() for name in own)
        headers = {}
        for name, value in attributes.items():
            if name.startswith(USER):
                # Names that would become one header also get their capitals escaped, and whatever
                # looks like an escape.
                name, unfit = name.removeprefix(USER), self._unfit
                if twins[self._encode_name(name, unfit).lower()] > 1:
                    unfit += f"|[A-Z{self._escape[0]}]"
                headers[USER + self._encode_name(name, unfit)] = _ascii(value)
            elif value := value.strip(" \t"):
                headers[name] = _ascii(_extended(value) if name in _WITH_PARAMETERS else value)
        return headers

    def decode(self, headers: Attributes) -> Attributes:
        """Return the attributes for headers as an HTTP library gives them, which is as Latin-1."""
        return {self._decode_name(name): _text(value) for name, value in headers.items()}

    def comparable(self, attributes: Attributes) -> Attributes:
        """Return a form of the headers and metadata that is the same when written and read."""
        encoded = self.encode(descriptive(attributes))
        return {name.lower(): _unworded(value) for name, value in encoded.items()}

    def _encode_name(self, name: str, unfit: str) -> str:
        def escaped(match: re.Match[str]) -> str:
            return "".join(self._escape.format(f"{byte:02x}") for byte in match[0].encode())

        return re.sub(unfit, escaped, name)

    def _decode_name(self, name: str) -> str:
        own = name.removeprefix(USER)
        raw = self._escaped.sub(lambda match: bytes([int(match[1], 16)]), own.encode())
        text = raw.decode(errors="replace")
        is_ours = text != own and self._encode_name(text, self._unfit) == own
        return USER + text if is_ours else name


def _extended(value: str) -> str:
    """Write parameters that are not ASCII as `name*=UTF-8''…` (RFC 8187), which browsers read."""

    def converted(match: re.Match[str]) -> str:
        name, quoted, bare = match.groups()
        if _PLAIN.fullmatch(match[0].rstrip(" ")):
            return match[0]
        if f"{name.lower()}*=" in value.lower():
            return ""  # The header has that form too, and browsers prefer it.
        text = bare.strip(" \t") if quoted is None else re.sub(r"(?s)\\(.)", r"\1", quoted)
        return f"; {name}*=UTF-8''{quote(text, safe='')}"

    extended = _PARAMETER.sub(converted, value)
    return extended if _PLAIN.fullmatch(extended) else value


def _ascii(value: str) -> str:
    """Return the value, or an encoded word (RFC 2047) if a header cannot hold it as it is."""
    if _PLAIN.fullmatch(value):
        return value
    return f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="


def _text(value: str) -> str:
    with suppress(UnicodeError):
        value = value.encode("latin-1").decode()
    text = _unworded(value)
    return text if _ascii(text) == value else value


def _unworded(value: str) -> str:
    """Decode a value that consists of encoded words. Return any other as it is."""
    if _WORDS.fullmatch(value):
        with suppress(HeaderParseError, LookupError, UnicodeError):
            return str(make_header(decode_header(value)))
    return value
