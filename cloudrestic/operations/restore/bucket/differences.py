"""Compares the attributes of an object in the target with those that it is to have."""

from collections.abc import Callable

from cloudrestic.operations.restore.bucket.mapping import Wanted, has_own_key
from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes

_NO_OTHER_CLASS = ("EXPRESS_ONEZONE", "OUTPOSTS", "SNOW", "FSX_OPENZFS", "FSX_ONTAP")
"""A bucket that has one of these classes cannot have STANDARD."""


def differing(
    wanted: Wanted, found: Attributes, default_key: Callable[[], str], *, is_new: bool = False
) -> set[str]:
    """Return the settings that are wrong. Tags and ACLs that are not known count as right.

    An object that `is_new` must be as planned. Any other may also be as it was recorded.
    """
    if is_new:
        planned = (wanted.planned.keys() & names.SETTINGS) - {names.KEY, names.BUCKET_KEY}
        return {name for name in planned if not _is_met(name, wanted.planned, found, None)}
    return {
        name
        for name in wanted.compared
        if not _is_met(name, wanted.planned, found, default_key)
        and not (name in wanted.recorded and _is_met(name, wanted.recorded, found, default_key))
    }


def still_lost(wanted: Wanted, found: Attributes) -> set[str]:
    """Return the recorded settings that a write would lose, and that this object lacks too."""
    unknown, recorded = {names.TAGS, names.ACL} - found.keys(), wanted.recorded
    known = wanted.lost.intersection(recorded)
    return {name for name in known if name in unknown or not _is_met(name, recorded, found, None)}


def _is_met(
    name: str, wanted: Attributes, found: Attributes, default_key: Callable[[], str] | None
) -> bool:
    value, actual = wanted.get(name, ""), found.get(name, "")
    match name:
        case names.TAGS | names.ACL:
            return actual in (value, "")
        case names.CLASS:
            return actual == value or (value == names.STANDARD and actual in _NO_OTHER_CLASS)
        case names.HOLDS:  # A restore never lifts a hold or shortens a retention.
            return set(value.split(",")) <= set(actual.split(","))
        case names.RETENTION:
            return _is_retained(value, actual)
        case names.ENCRYPTION if has_own_key(wanted):
            return actual == value and _is_key(wanted.get(names.KEY, ""), found)
        case names.ENCRYPTION if has_own_key(found):
            # Someone may have locked the object with their key, unless the bucket gives it to all.
            key = default_key() if default_key else None
            return key is None or bool(key and names.KEY in found and _is_key(key, found))
        case names.ENCRYPTION:
            return bool(actual) or not value
    return actual == value


def _is_key(named: str, found: Attributes) -> bool:
    """Tell whether an object has this key. S3 shows a key's ARN, even if it was given an alias."""
    return found.get(names.KEY, "").endswith(named) or "alias/" in named


def _is_retained(wanted: str, actual: str) -> bool:
    try:
        ours, theirs = names.retention_in(wanted), names.retention_in(actual)
    except ValueError:
        return False
    return theirs.until_ns >= ours.until_ns and theirs.mode in (ours.mode, "compliance")
