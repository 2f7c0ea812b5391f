"""The fields by which rustic protects a snapshot from `forget`."""

import re
from typing import Any

import msgspec

from cloudrestic.errors import DamageError
from cloudrestic.format.documents import decode
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.times import format_time, parse_time


class _Fields(msgspec.Struct):
    label: Any = None
    delete: Any = None


_decoder = msgspec.json.Decoder(_Fields)


def label_of(snapshot: Snapshot) -> str:
    """Snapshots with different labels are different backups, even of the same host and paths."""
    return str(decode(_decoder, snapshot.document or b"{}").label or "")


def protection_of(snapshot: Snapshot, now_ns: int) -> str | None:
    """Why the snapshot may not be removed. A mark that we do not understand protects it too."""
    mark = decode(_decoder, snapshot.document or b"{}").delete
    if mark in (None, "NotSet"):
        return None
    if not (isinstance(mark, dict) and isinstance(after := mark.get("After"), str)):
        return "marked delete-never"
    try:
        until_ns, offset = parse_time(re.sub(r"\[.*\]\Z", "", after))  # It names the zone too.
    except DamageError:
        return "marked delete-after"
    return f"marked delete-after {format_time(until_ns, offset)}" if until_ns >= now_ns else None
