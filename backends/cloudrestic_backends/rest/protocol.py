"""Defines the paths and media types of the REST protocol, for both client and server."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol

V1 = "application/vnd.x.restic.rest.v1"
V2 = "application/vnd.x.restic.rest.v2"
FOLDERS = ("data", "index", "keys", "locks", "snapshots")

NAME = re.compile("[0-9a-f]{64}")


class Response(NamedTuple):
    """An HTTP response."""

    status: int
    headers: Mapping[str, str]
    """The headers, with names in lower case."""
    body: bytes


class Channel(Protocol):
    """A connection over which requests of the REST protocol are sent."""

    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: int
    ) -> Response:
        """Send a request, and receive at most `limit` bytes of the response's body.

        `path` is relative to the repository. Raises `OSError` if no complete response arrives, and
        `StoreError` if a retry cannot help.
        """

    def close(self) -> None: ...


def key_of(folder: str, name: str) -> str:
    """Return the store key of a file. Keys have subfolders below `data`; REST paths do not."""
    return f"data/{name[:2]}/{name}" if folder == "data" else f"{folder}/{name}"


def path_of(key: str) -> str | None:
    """Return the REST path of a store key, or None if the protocol cannot store that key."""
    folder, name = key.partition("/")[0], key.rpartition("/")[2]
    if folder in FOLDERS and NAME.fullmatch(name) and key == key_of(folder, name):
        return f"{folder}/{name}"
    return key if key == "config" else None
