"""restic's feature flags, in `$RESTIC_FEATURES`."""

import os
from collections.abc import Callable

from cloudrestic import InputError

DEVICE_ID_FOR_HARDLINKS = "device-id-for-hardlinks"

# These turn back changes in restic that concern nothing here: we read all legacy formats anyway.
WITHOUT_EFFECT = (
    "backend-error-redesign",
    "deprecate-legacy-index",
    "deprecate-s3-legacy-layout",
    "explicit-s3-anonymous-auth",
    "safe-forget-keep-tags",
)


def read_features(warn: Callable[[str], None]) -> set[str]:
    """Those that are switched on."""
    states = {}
    for item in filter(None, os.environ.get("RESTIC_FEATURES", "").split(",")):
        name, _, value = item.strip().partition("=")
        if value.lower() not in ("", "1", "t", "true", "0", "f", "false"):
            raise InputError(f"$RESTIC_FEATURES has {item!r}", "write name=true or name=false")
        if name not in (DEVICE_ID_FOR_HARDLINKS, *WITHOUT_EFFECT):
            warn(f"ignoring the feature {name!r} in $RESTIC_FEATURES, which we do not have")
        states[name] = value.lower() not in ("0", "f", "false")
    return {name for name, is_on in states.items() if is_on}
