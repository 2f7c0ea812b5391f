"""Reads restic's feature flags from `$RESTIC_FEATURES`."""

import os
from collections.abc import Callable

from cloudrestic.errors import InputError

DEVICE_ID_FOR_HARDLINKS = "device-id-for-hardlinks"

# In restic, these switch old behaviour back on. Here all legacy formats can always be read.
WITHOUT_EFFECT = (
    "backend-error-redesign",
    "deprecate-legacy-index",
    "deprecate-s3-legacy-layout",
    "explicit-s3-anonymous-auth",
    "safe-forget-keep-tags",
)


def read_features(warn: Callable[[str], object]) -> set[str]:
    """Return the names of the features that are switched on."""
    states = {}
    for item in filter(None, os.environ.get("RESTIC_FEATURES", "").split(",")):
        name, _, value = item.strip().partition("=")
        if value.lower() not in ("", "1", "t", "true", "0", "f", "false"):
            raise InputError(
                f"$RESTIC_FEATURES has the invalid item {item!r}", "write name=true or name=false"
            )
        if name not in (DEVICE_ID_FOR_HARDLINKS, *WITHOUT_EFFECT):
            warn(f"ignoring the unknown feature {name!r} in $RESTIC_FEATURES")
        states[name] = value.lower() not in ("0", "f", "false")
    return {name for name, is_on in states.items() if is_on}
