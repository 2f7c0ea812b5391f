"""Stores objects in this process's memory, at the URL `memory:name`."""

import itertools
import threading
import time
from collections.abc import Iterator, Sequence

from cloudrestic_backends.base import Location, ObjectInfo, Store
from cloudrestic_backends.errors import ConflictError, NotFoundError
from cloudrestic_backends.options import Options

_spaces: dict[str, dict[str, tuple[ObjectInfo, bytes]]] = {}
_versions = itertools.count()
_mutex = threading.Lock()


class MemoryStore(Store):
    """A store in memory. Stores with the same name share their objects."""

    def __init__(self, location: Location) -> None:
        options = Options(location)
        self.connections = options.connections(2)
        options.reject_unknown()
        name = location.address.strip("/")
        self.url = f"memory:{name}"
        self._objects = _spaces.setdefault(name, {})

    def put(
        self, key: str, data: bytes, *, sha256: bytes | None = None, if_absent: bool = False
    ) -> None:
        with _mutex:
            if if_absent and key in self._objects:
                raise ConflictError(f"cannot create {self.url}/{key}: it exists already")
            info = ObjectInfo(key, len(data), time.time_ns(), str(next(_versions)))
            self._objects[key] = info, bytes(data)

    def get(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        return self._find(key)[1][offset : None if length is None else offset + length]

    def stat(self, key: str) -> ObjectInfo:
        return self._find(key)[0]

    def list(self, prefix: str = "") -> Iterator[ObjectInfo]:
        with _mutex:
            found = [info for key, (info, _) in self._objects.items() if key.startswith(prefix)]
        yield from found

    def delete(self, keys: Sequence[str]) -> None:
        with _mutex:
            for key in keys:
                self._objects.pop(key, None)

    def _find(self, key: str) -> tuple[ObjectInfo, bytes]:
        try:
            return self._objects[key]
        except KeyError:
            raise NotFoundError(f"cannot read {self.url}/{key}: it does not exist") from None
