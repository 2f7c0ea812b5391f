"""Converts an object's attributes to the arguments of S3's requests, and from its responses."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlencode

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.network.headers import HeaderCodec
from cloudrestic_backends.s3 import lifecycle_fields
from cloudrestic_backends.s3.request_hooks import EXPIRES_AS_TEXT

CODEC = HeaderCodec(r"[^A-Za-z0-9!#$%&'*+.^_`|~-]", "%{}")

_HEADERS = {header: header.title().replace("-", "") for header in names.HEADERS} | {
    names.EXPIRES: EXPIRES_AS_TEXT,
    names.REDIRECT: "WebsiteRedirectLocation",
}
_ENCRYPTION = {names.ENCRYPTION: "ServerSideEncryption", names.KEY: "SSEKMSKeyId"}
_OWNER = "owner"
"""Stands for the object's owner in an ACL, so that the ACL also fits a copy in another account."""
_PERMISSIONS = {
    "FULL_CONTROL": "GrantFullControl",
    "READ": "GrantRead",
    "READ_ACP": "GrantReadACP",
    "WRITE": "GrantWrite",
    "WRITE_ACP": "GrantWriteACP",
}
_GRANTEES = {"id": "ID", "uri": "URI", "emailAddress": "EmailAddress"}


def attributes_in(response: Mapping[str, Any], service: str) -> Attributes:
    """Return the attributes in the response to a GET or a HEAD. Tags are only counted there."""
    fields = {
        **response,
        EXPIRES_AS_TEXT: response["ResponseMetadata"]["HTTPHeaders"].get("expires"),
    }
    headers = {name: fields[field] for name, field in _HEADERS.items() if fields.get(field)}
    metadata = {names.USER + k.lower(): v for k, v in response.get("Metadata", {}).items()}
    found = {
        **CODEC.decode(headers | metadata),
        **encryption_in(response),
        names.SERVICE: service,
        names.CLASS: response.get("StorageClass") or names.STANDARD,
    }
    return found if response.get("TagCount") else found | {names.TAGS: names.NO_TAGS}


def encryption_in(fields: Mapping[str, Any]) -> dict[str, str]:
    """Return the encryption that a response shows, or that a request's arguments ask for."""
    if fields.get("SSECustomerAlgorithm"):
        return {names.ENCRYPTION: names.CUSTOMER_KEY}
    found = {name: fields[field] for name, field in _ENCRYPTION.items() if fields.get(field)}
    return found | ({names.BUCKET_KEY: "true"} if fields.get("BucketKeyEnabled") else {})


def write_arguments(attributes: Attributes) -> dict[str, Any]:
    """Return the arguments that give a new object these attributes, except for a customer key."""
    stored = CODEC.encode(attributes)
    arguments: dict[str, Any] = {f: stored[name] for name, f in _HEADERS.items() if name in stored}
    arguments["Metadata"] = {k.lower(): v for k, v in names.user_metadata(stored).items()}
    if stored.get(names.ENCRYPTION) != names.CUSTOMER_KEY:
        arguments |= {field: stored[name] for name, field in _ENCRYPTION.items() if name in stored}
    if names.BUCKET_KEY in stored:
        arguments["BucketKeyEnabled"] = True
    if stored.get(names.CLASS, names.STANDARD) != names.STANDARD:  # Some buckets refuse the name.
        arguments["StorageClass"] = stored[names.CLASS]
    text = attributes.get(names.TAGS, names.NO_TAGS)
    if text != names.NO_TAGS and (tags := names.mapping_in(text)):
        arguments["Tagging"] = urlencode(tags, quote_via=quote)
    return arguments


def locks_in(head: Mapping[str, Any]) -> dict[str, str]:
    fields = {name: head.get(f"ObjectLock{name}") for name in ("Mode", "RetainUntilDate")}
    locks = {names.HOLDS: "legal"} if head.get("ObjectLockLegalHoldStatus") == "ON" else {}
    if retention := lifecycle_fields.retention_in(fields):
        locks[names.RETENTION] = names.retention_as_text(retention)
    return locks


def acl_in(policy: Mapping[str, Any]) -> str:
    def grantee(fields: Mapping[str, str]) -> str:
        if "ID" in fields and fields["ID"] == policy.get("Owner", {}).get("ID"):
            return _OWNER
        known = (f"{kind}={fields[f]}" for kind, f in _GRANTEES.items() if fields.get(f))
        return next(known, _OWNER)

    return names.grants_as_text(
        {(grantee(g["Grantee"]), g["Permission"]) for g in policy["Grants"]}
    )


def acl_arguments(acl: str, owner: Mapping[str, str]) -> dict[str, Any]:
    """Return the arguments that give this ACL to an object of this owner.

    They are headers, because some servers ignore an ACL in the request's body.
    """
    grantees = defaultdict(list)
    for grantee, permission in names.grants_in(acl):
        kind, _, who = ("id", "", owner["ID"]) if grantee == _OWNER else grantee.partition("=")
        grantees[_PERMISSIONS[permission]].append(f'{kind}="{who}"')
    headers = {argument: ", ".join(each) for argument, each in grantees.items()}
    return headers or {"AccessControlPolicy": {"Owner": owner, "Grants": []}}
