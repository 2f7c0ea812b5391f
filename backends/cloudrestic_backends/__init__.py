"""Bytes under keys, wherever they live. Nothing here knows of packs, snapshots or passwords.

The names below are the public API; every module of the package is private.
"""

from cloudrestic_backends.base import (
    Location,
    MultipartStore,
    ObjectInfo,
    Store,
    Transport,
    Upload,
)
from cloudrestic_backends.errors import (
    ArchivedError,
    ConflictError,
    DeniedError,
    LocationError,
    NoBucketError,
    NoSpaceError,
    NotFoundError,
    StoreError,
    TransientError,
)
from cloudrestic_backends.registry import open_store, register

__all__ = [
    "ArchivedError",
    "ConflictError",
    "DeniedError",
    "Location",
    "LocationError",
    "MultipartStore",
    "NoBucketError",
    "NoSpaceError",
    "NotFoundError",
    "ObjectInfo",
    "Store",
    "StoreError",
    "TransientError",
    "Transport",
    "Upload",
    "open_store",
    "register",
]
