"""Decides which attributes an object gets in a target bucket.

This depends only on the snapshot, the kind of target and the options. docs/guides/attributes.md has
the rules as a table.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes, only

_S3 = ("aws", "s3")
_CLASSES: list[dict[str, tuple[str, ...]]] = [
    {"s3": ("STANDARD_IA", "ONEZONE_IA"), "gs": ("NEARLINE",), "azure": ("COOL",)},
    {"s3": ("GLACIER_IR",), "gs": ("COLDLINE",), "azure": ("COLD",)},
    {"s3": ("GLACIER", "DEEP_ARCHIVE"), "gs": ("ARCHIVE",), "azure": ("ARCHIVE",)},
]
"""The classes that correspond, from the warmest to the archives. The first of each is written."""
_ORDINARY = (names.STANDARD, "HOT", "MULTI_REGIONAL", "REGIONAL")
_SERVERS_KEY = "AES256"
_PRIVATE = names.grants_as_text({("owner", "FULL_CONTROL")})
_AZURE_TAG = re.compile(r"[A-Za-z0-9 +./:=_-]*")


class Wanted(NamedTuple):
    """What an object in the target is to have."""

    recorded: Attributes
    """The attributes in the snapshot."""
    planned: Attributes
    """The attributes that it gets if it is written."""
    compared: frozenset[str]
    """The settings in which an existing object must equal `recorded` or `planned`."""
    lost: frozenset[str]
    """The recorded settings that `planned` does not keep."""
    is_selected: Callable[[str], bool]
    """Tests an attribute's name. One that the patterns leave out stays as the target has it."""
    needs_key: bool = False
    """Whether it must not be written, because its key is one that only the user has."""


@dataclass(frozen=True)
class Target:
    """What a target can take, and what the user has asked for."""

    service: str
    overrides: Attributes
    has_tags: bool
    now_ns: int
    with_acl: bool = False
    with_retention: bool = False
    with_archive_class: bool = False

    def wanted(self, recorded: Attributes, is_selected: Callable[[str], bool]) -> Wanted:
        """Map an object's recorded attributes. `is_selected` tests the name of one."""
        origin = recorded.get(names.SERVICE, "")
        described = names.descriptive(recorded)
        planned = {name: value for name, value in described.items() if is_selected(name)}
        compared, lost = set(), set()
        for name in filter(is_selected, _RULES if origin else ()):
            try:
                value, is_whole = _RULES[name](self, origin, recorded.get(name, ""))
            except (ValueError, OverflowError):  # A snapshot can hold any text.
                value, is_whole = None, False
            planned |= {name: value} if value else {}
            compared |= set() if value is None else {name}
            lost |= set() if is_whole else {name}
        planned |= self.overrides
        if names.CLASS in self.overrides:
            lost.discard(names.CLASS)
        is_chosen = names.ENCRYPTION in self.overrides or not is_selected(names.ENCRYPTION)
        encryption = only(recorded, names.ENCRYPTING) if origin else {}
        if origin == self.service and not is_chosen:
            compared.add(names.ENCRYPTION)
            if not self._encrypts_anyway(encryption):
                planned |= encryption
        if not (self._encrypts_anyway(encryption) or is_as_strong(planned, encryption)):
            lost.add(names.ENCRYPTION)
        needs_key = not is_chosen and planned.get(names.ENCRYPTION) == names.CUSTOMER_KEY
        planned = {n: v for n, v in planned.items() if v or n.startswith(names.USER)}
        return Wanted(
            recorded, planned, frozenset(compared), frozenset(lost), is_selected, needs_key
        )

    def _encrypts_anyway(self, encryption: Attributes) -> bool:
        """Tell whether the target gives at least this encryption without being asked.

        It is then not asked, as that would overrule a bucket whose default is stronger.
        """
        return self.service != "s3" and encryption.get(names.ENCRYPTION) == _SERVERS_KEY

    def _is_kin(self, origin: str) -> bool:
        return provider_of(origin) == provider_of(self.service)


def provider_of(service: str) -> str:
    return "s3" if service in _S3 else service


def has_own_key(attributes: Attributes) -> bool:
    """Tell whether an object is encrypted with another key than the service's own."""
    return attributes.get(names.ENCRYPTION, "") not in ("", _SERVERS_KEY)


def is_as_strong(first: Attributes, second: Attributes) -> bool:
    """Tell whether the first encryption is no weaker. Any two keys of one's own count as equal."""
    if has_own_key(second):
        return has_own_key(first)
    return bool(first.get(names.ENCRYPTION)) or names.ENCRYPTION not in second


def is_archive(storage_class: str) -> bool:
    return any(storage_class in classes for classes in _CLASSES[-1].values())


_Mapped = tuple[str | None, bool]
"""A setting's value in the target, and whether that keeps all of the recorded value.

With "" the object must not have the setting. With None the setting is left to the target.
"""


def _class(target: Target, origin: str, value: str) -> _Mapped:
    if is_archive(value) and not target.with_archive_class:
        return None, False
    if target._is_kin(origin) or not value:
        return value or None, True
    for level in _CLASSES:
        if value in level.get(provider_of(origin), ()):
            return level[provider_of(target.service)][0], True
    return None, value in _ORDINARY


def _of_one_provider(provider: str) -> Callable[[Target, str, str], _Mapped]:
    def rule(target: Target, origin: str, value: str) -> _Mapped:
        if value and provider == "gs":
            datetime.fromisoformat(value).timestamp()
        is_there = provider_of(origin) == provider_of(target.service) == provider
        return (value, True) if is_there else (None, not value)

    return rule


def _tags(target: Target, origin: str, value: str) -> _Mapped:
    tags = fitting = names.mapping_in(value or names.NO_TAGS)
    if not value:  # Only on GCS does that prove that the object had none.
        return None, origin == "gs"
    if not target.has_tags:
        return None, not tags
    if target.service == "azure":
        fitting = {k: v for k, v in tags.items() if _AZURE_TAG.fullmatch(k + v)}
    return names.as_json(fitting), fitting == tags


def _acl(target: Target, origin: str, value: str) -> _Mapped:
    if value and target.with_acl and target._is_kin(origin) and target.service != "azure":
        return names.grants_as_text(set(names.grants_in(value))), True
    return None, value in ("", _PRIVATE)


def _retention(target: Target, origin: str, value: str) -> _Mapped:
    if not value or names.retention_in(value).until_ns <= target.now_ns:
        return None, True
    return (value, True) if target.with_retention and target.service != "azure" else (None, False)


def _holds(target: Target, origin: str, value: str) -> _Mapped:
    if not (value and target.with_retention) or target.service == "azure":
        return None, not value
    if target.service in _S3:
        return "legal", True
    return value if origin == "gs" else "temporary", True


_RULES = {
    names.CLASS: _class,
    names.EXPIRES: _of_one_provider("s3"),
    names.REDIRECT: _of_one_provider("s3"),
    names.CUSTOM_TIME: _of_one_provider("gs"),
    names.TAGS: _tags,
    names.ACL: _acl,
    names.RETENTION: _retention,
    names.HOLDS: _holds,
}
