"""Reads the snapshot fields that rustic adds, which `forget` respects: label and delete mark."""

import re
from typing import Any

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.times import format_time, parse_time


class _Fields(msgspec.Struct):
    """The JSON fields that rustic adds to a snapshot."""

    label: Any = None
    delete: Any = None


_decoder = msgspec.json.Decoder(_Fields)


def label_of(snapshot: Snapshot) -> str:
    """Return the snapshot's label. Different labels mean different backups of the same paths."""
    return str(decode(_decoder, snapshot.document or b"{}").label or "")


def protection_of(snapshot: Snapshot, now_ns: int) -> str | None:
    """Return why the snapshot must not be removed, or None. An unknown mark also protects it."""
    mark = decode(_decoder, snapshot.document or b"{}").delete
    if mark in (None, "NotSet"):
        return None
    if not (isinstance(mark, dict) and isinstance(after := mark.get("After"), str)):
        return "marked delete-never"
    try:
        until_ns, offset = parse_time(re.sub(r"\[.*\]\Z", "", after))  # Drop the zone's name.
    except DamageError:
        return "marked delete-after"
    return f"marked delete-after {format_time(until_ns, offset)}" if until_ns >= now_ns else None
