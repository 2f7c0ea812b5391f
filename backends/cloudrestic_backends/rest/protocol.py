"""What clients and servers of the protocol agree on."""

import re
from collections.abc import Mapping
from typing import NamedTuple, Protocol

V1 = "application/vnd.x.restic.rest.v1"
V2 = "application/vnd.x.restic.rest.v2"
FOLDERS = ("data", "index", "keys", "locks", "snapshots")

NAME = re.compile("[0-9a-f]{64}")


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    """With names in lower case."""
    body: bytes


class Channel(Protocol):
    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes, limit: int
    ) -> Answer:
        """`path` is relative to the repository. No more than `limit` bytes are received.

        Raises `OSError` if there is no whole answer, and `StoreError` if there never will be.
        """

    def close(self) -> None: ...


def key_of(folder: str, name: str) -> str:
    """The protocol has no fan-out below `data`, but the keys of every store do."""
    return f"data/{name[:2]}/{name}" if folder == "data" else f"{folder}/{name}"


def path_of(key: str) -> str | None:
    """None for a key that the protocol has no place for."""
    folder, name = key.partition("/")[0], key.rpartition("/")[2]
    if folder in FOLDERS and NAME.fullmatch(name) and key == key_of(folder, name):
        return f"{folder}/{name}"
    return key if key == "config" else None
