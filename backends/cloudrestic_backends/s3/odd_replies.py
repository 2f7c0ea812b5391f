"""Lets botocore parse the replies that it would fail on.

A key may have characters that XML 1.0 forbids, and S3 repeats it in its replies all the same. Such
characters are hidden from the parser, and put back afterwards. A header that should be a number
and is not counts as missing.
"""

import os
import re
from typing import Any

_NUMBERS = ("content-length", "x-amz-missing-meta", "x-amz-mp-parts-count", "x-amz-tagging-count")

_ODD = "\x00-\x08\x0b-\x1f\ufffe\uffff"
"""What XML forbids, and the carriage return, which a parser turns into a line feed."""
_HARMLESS_BYTES = bytes([9, 10, *range(32, 0xEF), *range(0xF0, 256)])
_ODD_OR_REFERENCE = re.compile(f"([{_ODD}])|&#x([0-9a-fA-F]{{1,4}});|&#([0-9]{{1,5}});")
_LEAF = re.compile(r"(<(\w+)>)([^<]*)(?=</\2>)")
_MARK = os.urandom(12).hex()
"""Stands before the code of a hidden character. It is random, so that no key has it."""
_HAS_HIDDEN = "HasHiddenCharacters"


def tolerate_odd_replies(client: Any) -> None:
    # With the wildcard, this runs before botocore's own handlers, of which one parses the body too.
    client.meta.events.register("before-parse.*", _prepare)
    client.meta.events.register("after-call.s3", _put_back)


def fits_xml(key: str) -> bool:
    """Return whether every server reads this key from an XML request as it was sent."""
    return key == key.strip() and not re.search(f"[{_ODD}\t\n\x7f-\x9f\u2028]", key)


def _prepare(
    response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: object
) -> None:
    headers, body = response_dict["headers"], response_dict["body"]
    for name in _NUMBERS:
        if name in headers and not re.fullmatch("[0-9]{1,19}", headers[name]):
            del headers[name]
    if isinstance(body, bytes) and (b"&#" in body or body.translate(None, _HARMLESS_BYTES)):
        text = body.decode(errors="surrogateescape")
        text = _LEAF.sub(lambda leaf: leaf[1] + _ODD_OR_REFERENCE.sub(_hidden, leaf[3]), text)
        response_dict["body"] = text.encode(errors="surrogateescape")
        customized_response_dict[_HAS_HIDDEN] = _MARK in text


def _hidden(match: re.Match[str]) -> str:
    code = ord(match[1]) if match[1] else int(match[2], 16) if match[2] else int(match[3])
    return f"{_MARK}{code:04x}" if re.match(f"[{_ODD}]", chr(code)) else match[0]


def _put_back(parsed: dict[str, Any], **_: object) -> None:
    if parsed.pop(_HAS_HIDDEN, False):
        parsed.update(_revealed(parsed))


def _revealed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _revealed(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_revealed, value))
    if isinstance(value, str):
        return re.sub(f"{_MARK}(....)", lambda match: chr(int(match[1], 16)), value)
    return value
