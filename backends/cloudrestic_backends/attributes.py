"""Names the attributes of an object in a bucket. docs/guides/attributes.md gives their values.

The values are text, and snapshots store them as they are. So no name or form may ever change.
"""

import json
from collections.abc import Container, Mapping
from contextlib import suppress
from datetime import UTC, datetime

from cloudrestic_backends.lifecycle import Retention

Attributes = Mapping[str, str]
"""An object's attributes: those that are named here, and its user metadata as `meta.NAME`."""

HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
)
USER = "meta."

SERVICE = "service"
"""The kind of service whose terms the other values use: aws, s3 for any other S3, gs or azure.

Where it is missing, only `HEADERS` and the user metadata are known.
"""
CHECKSUM = "checksum"
"""A digest of the content, from a service that gives a copy of an object a new version."""
CLASS = "storage-class"
ENCRYPTION = "encryption"
KEY = "encryption-key"
BUCKET_KEY = "bucket-key"
EXPIRES = "expires"
REDIRECT = "redirect"
CUSTOM_TIME = "custom-time"
TAGS = "tags"
"""The tags as a JSON object. Where it is missing, they are not known."""
ACL = "acl"
RETENTION = "retention"
HOLDS = "holds"

ENCRYPTING = (ENCRYPTION, KEY, BUCKET_KEY)
ACCESS = (ACL, RETENTION, HOLDS)
SETTINGS = (CLASS, *ENCRYPTING, EXPIRES, REDIRECT, CUSTOM_TIME, TAGS, *ACCESS)
NAMES = frozenset((*HEADERS, SERVICE, CHECKSUM, *SETTINGS))

STANDARD = "STANDARD"
NO_TAGS = "{}"
CUSTOMER_KEY = "customer-key"
"""The kind of encryption whose key the service does not keep."""


def user_metadata(attributes: Attributes) -> dict[str, str]:
    return {k.removeprefix(USER): v for k, v in attributes.items() if k.startswith(USER)}


def descriptive(attributes: Attributes) -> dict[str, str]:
    """Return the headers and the user metadata, which every service can hold."""
    return {k: v for k, v in attributes.items() if k in HEADERS or k.startswith(USER)}


def only(attributes: Attributes, names: Container[str]) -> dict[str, str]:
    return {name: value for name, value in attributes.items() if name in names}


def without(attributes: Attributes, names: Container[str]) -> dict[str, str]:
    return {name: value for name, value in attributes.items() if name not in names}


def as_json(value: object) -> str:
    """Return the one JSON text that stands for this value."""
    return json.dumps(value, ensure_ascii=False, sort_keys=True, separators=(",", ":"))


def mapping_in(text: str) -> dict[str, str]:
    """Decode tags. Raise `ValueError` if a snapshot holds something else in their place."""
    with suppress(RecursionError):
        found = json.loads(text)
        if isinstance(found, dict) and all(isinstance(v, str) for v in found.values()):
            as_json(found).encode()  # This fails for a lone surrogate.
            return found
    raise ValueError("it is not a mapping of texts")


def grants_as_text(grants: set[tuple[str, str]]) -> str:
    """Encode an ACL, given as pairs of a grantee and a permission."""
    grantees = {grantee for grantee, _ in grants}
    return as_json({g: ",".join(sorted(p for who, p in grants if who == g)) for g in grantees})


def grants_in(text: str) -> list[tuple[str, str]]:
    return [(who, each) for who, granted in mapping_in(text).items() for each in granted.split(",")]


def retention_as_text(retention: Retention) -> str:
    until = datetime.fromtimestamp(retention.until_ns // 10**9, UTC)
    return f"{retention.mode} {until.isoformat()}"


def retention_in(text: str) -> Retention:
    """Decode a retention, or raise `ValueError`."""
    mode, _, until = text.partition(" ")
    moment = datetime.fromisoformat(until)
    if mode not in ("governance", "compliance") or moment.tzinfo is None:
        raise ValueError("it is not a retention")
    until_ns = int(moment.timestamp()) * 10**9
    return Retention("compliance" if mode == "compliance" else "governance", until_ns)


def overrides_for(storage_class: str, encryption: Attributes, *, has_sse: bool) -> Attributes:
    """Return what a bucket's options ask for. `sse` without an encryption asks for the default."""
    chosen = {CLASS: storage_class} if storage_class else {}
    return {**chosen, **({ENCRYPTION: ""} if has_sse else {}), **encryption}
