"""Converts storage classes, tags, Object Lock and thaw status to and from S3's request fields."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urlencode

from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.lifecycle import Availability, Retention, WriteOptions
from cloudrestic_backends.options import Options

ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")
AUTO_ARCHIVE = ("INTELLIGENT_TIERING",)
MAY_ARCHIVE = (*ARCHIVES, *AUTO_ARCHIVE)


def bulk_arguments(options: Options) -> dict[str, str]:
    """Return the request arguments for the storage class and the tags of bulk data.

    Any class name is accepted, because other providers have their own.
    """
    arguments = {}
    if name := options.text("storage-class"):
        if not re.fullmatch(r"\w+", name, re.ASCII):
            raise LocationError(
                f"option s3.storage-class cannot be {name!r}", "give one like GLACIER"
            )
        arguments["StorageClass"] = name.upper()
    if tags := options.text("data-tags"):
        pairs = [pair.partition("=")[::2] for pair in tags.split(",")]
        if not all(key and value for key, value in pairs) or not tags.isprintable():
            raise LocationError(
                f"option s3.data-tags cannot be {tags!r}", "give KEY=VALUE,KEY=VALUE"
            )
        arguments["Tagging"] = urlencode(pairs)
    return arguments


def write_arguments(write_options: WriteOptions, bulk: Mapping[str, str]) -> dict[str, Any]:
    """Return the request arguments that write an object with these options."""
    arguments: dict[str, Any] = dict(bulk) if write_options.is_bulk else {}
    if write_options.retention:
        arguments |= {
            f"ObjectLock{k}": v for k, v in retention_fields(write_options.retention).items()
        }
    return arguments


def retention_fields(retention: Retention) -> dict[str, Any]:
    until = datetime.fromtimestamp(retention.until_ns // 10**9, UTC)
    return {"Mode": retention.mode.upper(), "RetainUntilDate": until}


def retention_in(fields: Mapping[str, Any]) -> Retention | None:
    if not fields.get("Mode") or not fields.get("RetainUntilDate"):
        return None
    until_ns = int(fields["RetainUntilDate"].timestamp()) * 10**9
    return Retention("compliance" if fields["Mode"] == "COMPLIANCE" else "governance", until_ns)


def availability_in(head: Mapping[str, Any]) -> Availability:
    """Read from a HeadObject response whether the object is ready, archived or thawing."""
    if head.get("StorageClass") not in ARCHIVES and not head.get("ArchiveStatus"):
        return Availability("ready")
    restore = head.get("Restore") or ""
    if 'ongoing-request="false"' not in restore:
        return Availability("thawing" if restore else "archived")
    with suppress(ValueError):
        if expiry := re.search('expiry-date="([^"]*)"', restore):
            return Availability("ready", int(parsedate_to_datetime(expiry[1]).timestamp()) * 10**9)
    return Availability("ready")
