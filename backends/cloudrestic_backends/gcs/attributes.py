"""Converts an object's attributes to the properties of the GCS library's blobs, and back."""

from datetime import datetime
from typing import Any

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes

FIELDS = (
    "items(name,size,updated,timeCreated,timeDeleted,generation,metadata,cacheControl,"
    "contentDisposition,contentEncoding,contentLanguage,contentType,storageClass,kmsKeyName,"
    "customTime,temporaryHold,eventBasedHold,md5Hash,crc32c),prefixes,nextPageToken"
)
HOLDS = {"event-based": "event_based_hold", "temporary": "temporary_hold"}

_PROPERTIES = {name: name.replace("-", "_") for name in (*names.HEADERS, names.CLASS)}


def attributes_in(blob: Any) -> Attributes:
    key = (blob.kms_key_name or "").partition("/cryptoKeyVersions/")[0]  # A write takes no version.
    moment = blob.custom_time
    fields = {
        **{name: getattr(blob, field) for name, field in _PROPERTIES.items()},
        names.SERVICE: "gs",
        names.CHECKSUM: blob.md5_hash or blob.crc32c,
        names.ENCRYPTION: key and "kms",
        names.KEY: key,
        names.CUSTOM_TIME: moment and moment.year > 1 and moment.isoformat(),
        names.HOLDS: ",".join(hold for hold, field in HOLDS.items() if getattr(blob, field)),
    }
    metadata = {names.USER + name: value for name, value in (blob.metadata or {}).items()}
    return {name: value for name, value in fields.items() if value} | metadata


def describe_as(blob: Any, attributes: Attributes) -> Any:
    """Give a blob that is about to be written these attributes, and return it."""
    for name, field in (_PROPERTIES | {names.KEY: "kms_key_name"}).items():
        if name in attributes:
            setattr(blob, field, attributes[name])
    if names.CUSTOM_TIME in attributes:
        blob.custom_time = datetime.fromisoformat(attributes[names.CUSTOM_TIME])
    if metadata := names.user_metadata(attributes):
        blob.metadata = metadata
    return blob


def acl_in(blob: Any) -> str | None:
    """Return the ACL without the owner, whom GCS always adds. Return None if it is not shown."""
    entries = blob._properties.get("acl")  # The library's `acl` would send another request.
    if entries is None:
        return None
    owner = (blob.owner or {}).get("entity")
    return names.grants_as_text({(e["entity"], e["role"]) for e in entries if e["entity"] != owner})


def acl_for(acl: str) -> list[dict[str, str]]:
    return [{"entity": entity, "role": role} for entity, role in names.grants_in(acl)]
