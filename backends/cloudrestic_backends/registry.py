"""Opens the store for a URL: a built-in one, one from an entry point, or else one of fsspec.

A store's module, and with it its SDK, is imported when the store is first used.
"""

import pkgutil
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

from cloudrestic_backends.base import Location, Store, Transport
from cloudrestic_backends.errors import LocationError

StoreFactory = Callable[[Location], Store]
"""A store class, or any function that creates a store from a location."""

ENTRY_POINT_GROUP = "cloudrestic.stores"

_CONTROLS = {"\r": "carriage return", "\n": "line feed", "\t": "tab", "\ufeff": "byte-order mark"}

_factories: dict[str, StoreFactory | str] = {
    "azure": "cloudrestic_backends.azure.store:AzureStore",
    "gs": "cloudrestic_backends.gcs.store:GcsStore",
    "local": "cloudrestic_backends.local.store:LocalStore",
    "memory": "cloudrestic_backends.memory.store:MemoryStore",
    "rclone": "cloudrestic_backends.rclone.store:RcloneStore",
    "rest": "cloudrestic_backends.rest.store:RestStore",
    "s3": "cloudrestic_backends.s3.store:S3Store",
    "sftp": "cloudrestic_backends.sftp.store:SftpStore",
}


def register(scheme: str, factory: StoreFactory | str) -> None:
    """Make `open_store` use `factory` for URLs that start with `scheme:`.

    `factory` is a store class, or any function that takes a `Location` and returns a `Store`. It
    can also be a string `module:Class`, which is imported on first use. It replaces any earlier
    factory for the scheme.
    """
    _factories[scheme] = factory


def open_store(
    url: str,
    options: Mapping[str, str] | None = None,
    transport: Transport | None = None,
    *,
    credentials: object = None,
) -> Store:
    """Open the store at `url`, which is `scheme:address` or the path of a local folder.

    Options are named `scheme.name`, and those of other schemes are ignored. The store tries each
    request once. `credentials` is a `boto3.Session`, or a credentials object of Google's or Azure's
    SDK. Raises `LocationError` if the URL or an option is not valid.
    """
    check_url(url, "/.")
    scheme, address = split_url(url)
    own = {}
    for key, value in (options or {}).items():
        namespace, dot, name = key.partition(".")
        if not dot:
            raise LocationError(f"option {key!r} names no store", f"did you mean {scheme}.{key}?")
        if namespace == scheme:
            own[name] = value
    check_credentials(scheme, credentials)
    return _factory(scheme)(Location(scheme, address, own, transport or Transport(), credentials))


def check_credentials(scheme: str, credentials: object) -> None:
    """Refuse a credentials object for a store that would ignore it."""
    if credentials is not None and scheme not in ("s3", "gs", "azure"):
        raise LocationError(
            f"the {scheme} store takes no credentials object",
            "leave it out: only s3, gs and azure locations take one",
        )


def scheme_for(credentials: object) -> str:
    """Return the scheme of the store that a credentials object is for, without loading an SDK."""
    packages = {kind.__module__.partition(".")[0] for kind in type(credentials).__mro__}
    return "s3" if "boto3" in packages else "gs" if "google" in packages else "azure"


def check_url(url: str, escape: str) -> None:
    """Refuse invisible characters in a URL, which would silently name a different location.

    They come from files with Windows line ends or a byte-order mark, and from pasted text. If a
    location really contains one, the user can append `escape` to it.
    """
    for position, character in enumerate(url[:1] if url.endswith(escape) else url):
        is_blank = unicodedata.category(character) in ("Cc", "Zl", "Zp", "Zs")
        is_outer = position in (0, len(url) - 1)
        if character == "\r" or (is_outer and (is_blank or character in "\ufeff\u200b")):
            name = _CONTROLS.get(character) or unicodedata.name(character, "control character")
            where = "starts with" if not position else "ends in" if is_outer else "contains"
            meant = f"add {escape} to its end" if position else "put ./ in front"
            raise LocationError(
                f"the location {where} a {name.lower()} ({character!a}, U+{ord(character):04X})",
                "remove it, and save any file that it comes from with Unix line ends and no"
                f" byte-order mark; if the name really has it, {meant}",
            )


def split_url(url: str) -> tuple[str, str]:
    """Split a URL into its scheme and its address. A plain path has the scheme `local`."""
    match = re.match(r"([A-Za-z][A-Za-z0-9+_-]*):", url)
    return (match[1], url[match.end() :]) if match else ("local", url)


def load_class(scheme: str, name: str) -> Any:
    """Import a scheme's class, which is named as `module:Class`."""
    try:
        return pkgutil.resolve_name(name)
    except ImportError as error:
        hint = "install cloudrestic with its extra `azure`" if scheme == "azure" else ""
        raise LocationError(
            f"the {scheme} store cannot be loaded: {error}",
            hint or "install the package that is missing",
        ) from error


def _factory(scheme: str) -> StoreFactory:
    factory = _factories.get(scheme) or _from_entry_points(scheme)
    return load_class(scheme, factory) if isinstance(factory, str) else factory


def _from_entry_points(scheme: str) -> str:
    from importlib.metadata import entry_points  # slow to load, and seldom needed

    for entry in entry_points(group=ENTRY_POINT_GROUP, name=scheme):
        return entry.value
    return "cloudrestic_backends.fsspec.store:FsspecStore"
