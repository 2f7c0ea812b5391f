"""Parses a page of a listing with regular expressions, if it has the plain form that servers send.

Every byte of the page must fit the grammar here, which is a small part of XML. Anything else is
left to botocore, so a page that is cut short or unexpected is never taken for a shorter listing.
"""

import re
from collections.abc import Container, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any
from urllib.parse import unquote_plus

_CONTROLS = bytes(set(range(32)) - set(b"\t\n"))
_GAP = "\0"
"""Joins texts, as no page that is parsed here has it."""

_OPENING = re.compile(
    r'(?:<\?xml version="1\.0" encoding="(?:UTF|utf)-8"(?: standalone="yes")?\?>\n?)?'
    r'<ListBucketResult(?: xmlns="http://s3\.amazonaws\.com/doc/2006-03-01/")?>'
)
_CLOSING = "</ListBucketResult>"
_QUOTE = '(?:&quot;|&#34;|")'
_FIELDS = {
    "Key": "([^<]*+)",
    "LastModified": "([0-9-]{10}T[0-9:.]{8,18}+Z)",
    "ETag": f"{_QUOTE}([0-9A-Za-z_-]*+){_QUOTE}",
    "Size": "([0-9]{1,19}+)",
    "StorageClass": "([0-9A-Za-z_]*+)",
}
_FIELD = re.compile(f"<({'|'.join(_FIELDS)})>")


def _element(name: str, content: str = "[^<&]*+") -> str:
    return f"<{name}>{content}</{name}>"


_OWNER = _element("Owner", f"(?:{_element('ID')}|{_element('DisplayName')})*")
_UNUSED = f"(?:{_element('ChecksumAlgorithm')}|{_element('ChecksumType')}|{_OWNER})*"
_FOLDER = re.compile(_element("CommonPrefixes", _element("Prefix", "([^<\0]*+)")))
_LEAF = re.compile(r"<([A-Za-z]+)(?:>([^<\0]*+)</\1>| ?/>)")
_NUMBERS = ("KeyCount", "MaxKeys")
_LEAVES = {
    *_NUMBERS,
    *("ContinuationToken", "Delimiter", "EncodingType", "IsTruncated", "Marker", "Name"),
    *("NextContinuationToken", "NextMarker", "Prefix", "StartAfter"),
}
_ENCODED_IN_V1 = ("Delimiter", "Marker", "NextMarker")
_ENCODED_IN_V2 = ("Delimiter", "Prefix", "StartAfter")
_REFERENCE = re.compile("&[^;]{0,4};?")
_CHARACTERS = {"&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": '"', "&apos;": "'"}
_CHARACTERS |= {"&#34;": '"', "&#39;": "'"}


def parse_listing(body: bytes, members: Container[str]) -> dict[str, Any] | None:
    """Return the page as botocore does, without owners and checksums, or None if it is unusual.

    `members` are the fields of the operation's result. The request must have asked for URL
    encoding.
    """
    try:
        return _parse(body, members)
    except (ValueError, KeyError):
        return None


def _parse(body: bytes, members: Container[str]) -> dict[str, Any] | None:
    text = body.decode().rstrip("\n")
    opening = _OPENING.match(text)
    is_odd = any(map(body.__contains__, _CONTROLS)) or ("]" in text and "]]>" in text)
    if not opening or not text.endswith(_CLOSING) or is_odd or "\ufffe" in text or "\uffff" in text:
        return None
    text = text[opening.end() : -len(_CLOSING)]
    order = tuple(_FIELD.findall(text, max(0, text.find("<Contents>")), text.find("</Contents>")))
    if sorted(order) != sorted(_FIELDS):
        order = tuple(_FIELDS)
    text, columns = _take(_entry(order), text)
    text, (folders,) = _take(_FOLDER, text)
    text, (names, values) = _take(_LEAF, text)
    if text.strip(f"{_GAP} \t\n") or len(_LEAVES.intersection(names)) != len(names):
        return None
    leaves = zip(names, _unescaped([value or "" for value in values]), strict=True)
    page: dict[str, Any] = {name: value for name, value in leaves if name in members}
    page["IsTruncated"] = {"true": True, "false": False}[page["IsTruncated"]]
    page |= {name: int(page[name]) for name in _NUMBERS if name in page}
    keys, times, tags, sizes, classes = (columns[order.index(name)] for name in _FIELDS)
    keys, folders = _unescaped(keys), _unescaped(folders)
    if page.get("EncodingType") == "url":
        keys, folders = _unquoted(keys), _unquoted(folders)
        encoded = _ENCODED_IN_V1 if "Marker" in members else _ENCODED_IN_V2
        page |= {name: unquote_plus(page[name]) for name in encoded if name in page}
    if keys:
        moments = map(datetime.fromisoformat, times)
        page["Contents"] = [
            {"Key": k, "LastModified": m, "ETag": f'"{t}"', "Size": s, "StorageClass": c}
            for k, m, t, s, c in zip(keys, moments, tags, map(int, sizes), classes, strict=True)
        ]
    if folders:
        page["CommonPrefixes"] = [{"Prefix": folder} for folder in folders]
    return page


@lru_cache
def _entry(order: tuple[str, ...]) -> re.Pattern[str]:
    """Return the pattern of an object whose fields come in this order."""
    fields = "".join(_element(name, _FIELDS[name]) + _UNUSED for name in order)
    return re.compile(_element("Contents", fields))


def _take(pattern: re.Pattern[str], text: str) -> tuple[str, list[list[str]]]:
    """Return the text with a gap in place of each match, and a list for each group."""
    parts, step = pattern.split(text), pattern.groups + 1
    return _GAP.join(parts[::step]), [parts[n::step] for n in range(1, step)]


def _unescaped(texts: list[str]) -> list[str]:
    """Resolve XML's references. Raise `KeyError` for all but the usual ones."""
    if "&" not in (joined := _GAP.join(texts)):
        return texts
    return _REFERENCE.sub(lambda match: _CHARACTERS[match[0]], joined).split(_GAP)


def _unquoted(texts: Sequence[str]) -> list[str]:
    together = unquote_plus(_GAP.join(texts)).split(_GAP)
    return together if len(together) == len(texts) else list(map(unquote_plus, texts))
