"""Stores objects under keys, in local folders, object stores and remote servers.

This package knows nothing of packs, snapshots or passwords. The names in `__all__` and the
subpackage `testing` are the public API; every other module is private.
"""

from cloudrestic_backends.base import (
    Copied,
    Location,
    MultipartStore,
    ObjectInfo,
    Place,
    Store,
    Transport,
    Unfinished,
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
from cloudrestic_backends.options import Options
from cloudrestic_backends.paging import Page, PagedStore
from cloudrestic_backends.registry import StoreFactory, open_store, register
from cloudrestic_backends.traffic import RequestKind, Traffic

__all__ = [
    "ArchivedError",
    "ConflictError",
    "Copied",
    "DeniedError",
    "Location",
    "LocationError",
    "MultipartStore",
    "NoBucketError",
    "NoSpaceError",
    "NotFoundError",
    "ObjectInfo",
    "Options",
    "Page",
    "PagedStore",
    "Place",
    "RequestKind",
    "Store",
    "StoreError",
    "StoreFactory",
    "Traffic",
    "TransientError",
    "Transport",
    "Unfinished",
    "Upload",
    "open_store",
    "register",
]
