"""Converts an object's attributes to the properties of a GCS blob, and from its resource."""

from datetime import datetime
from typing import Any

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.gcs.resources import Resource, time_in

FIELDS = (
    "items(name,size,updated,timeCreated,timeDeleted,generation,metadata,cacheControl,"
    "contentDisposition,contentEncoding,contentLanguage,contentType,storageClass,kmsKeyName,"
    "customTime,temporaryHold,eventBasedHold,md5Hash,crc32c),prefixes,nextPageToken"
)
HOLDS = {"event-based": "event_based_hold", "temporary": "temporary_hold"}

_PROPERTIES = {name: name.replace("-", "_") for name in (*names.HEADERS, names.CLASS)}
_TEXTS = [(name, name[0] + name.title().replace("-", "")[1:]) for name in _PROPERTIES]
_HOLD_FIELDS = (("event-based", "eventBasedHold"), ("temporary", "temporaryHold"))


def attributes_in(resource: Resource) -> Attributes:
    get = resource.get
    found = {name: value for name, field in _TEXTS if (value := get(field))}
    found[names.SERVICE] = "gs"
    if checksum := get("md5Hash") or get("crc32c"):
        found[names.CHECKSUM] = checksum
    # A write takes no version of a key.
    if (key := get("kmsKeyName")) and (key := key.partition("/cryptoKeyVersions/")[0]):
        found |= {names.ENCRYPTION: "kms", names.KEY: key}
    if (moment := time_in(resource, "customTime")) and moment.year > 1:
        found[names.CUSTOM_TIME] = moment.isoformat()
    if get("eventBasedHold") or get("temporaryHold"):
        found[names.HOLDS] = ",".join(hold for hold, field in _HOLD_FIELDS if get(field))
    if metadata := get("metadata"):
        found |= {names.USER + name: value for name, value in metadata.items()}
    return found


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
