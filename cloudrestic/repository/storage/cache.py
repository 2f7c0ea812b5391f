"""Keeps encrypted copies of snapshots, indexes and tree packs on disk, in restic's cache layout.

The cache only saves requests. If it fails it is skipped, and readers verify what it returns.
"""

import os
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final, Literal

from cloudrestic.format.ids import is_file_id
from cloudrestic.repository.storage.layout import FileType

TAG_NAME = "CACHEDIR.TAG"
TAG_SIGNATURE = b"Signature: 8a477f597d28d172789f06886806bc55"

DIGESTS: Final = "digests"
"""The kind for parsed index files (see `index/digests.py`). restic ignores their folder."""

Kind = FileType | Literal["digests"]

_FOLDERS: dict[Kind, str] = {
    FileType.SNAPSHOT: "snapshots",
    FileType.INDEX: "index",
    FileType.PACK: "data",
    DIGESTS: "cloudrestic-index",
}
_VERSION = b"1"
_SHORT = 64 << 10


def cache_base(chosen: str | os.PathLike[str] | None) -> Path:
    """Return the directory for all caches: the chosen one, or else restic's default."""
    if chosen is not None:
        return Path(chosen).absolute()
    import platformdirs

    try:
        base = Path(platformdirs.user_cache_dir("restic"))
    except (RuntimeError, KeyError):
        base = Path()
    if not base.is_absolute():
        raise OSError("there is no home directory")
    return base


class Cache:
    """The local cache of one repository."""

    def __init__(self, base: Path, repository_id: str) -> None:
        """Open or create the cache. Raise `OSError` if it cannot be used."""
        self.base = base
        self._root = base / repository_id
        base.mkdir(0o700, parents=True, exist_ok=True)
        self._root.mkdir(0o700, exist_ok=True)
        if not (base / TAG_NAME).exists():
            _write(base / TAG_NAME, TAG_SIGNATURE + b"\n")
        version = self._root / "version"
        found = version.read_bytes() if version.exists() else b"0"
        if found not in (b"0", _VERSION):
            raise OSError(f"{self._root} was written by a newer program")
        if found != _VERSION:
            _write(version, _VERSION)
        os.utime(self._root)

    def read(self, type: Kind, id: str, offset: int, length: int) -> bytes | None:
        """Return part of a cached file, or None if it cannot be read."""
        try:
            with open(self._path(type, id), "rb", buffering=0) as file:
                if length > _SHORT:
                    length = min(length, os.fstat(file.fileno()).st_size)
                return os.pread(file.fileno(), length, offset)
        except OSError:
            return None

    def write(self, type: Kind, id: str, data: bytes) -> bool:
        """Store a file, and return whether that worked."""
        path = Path(self._path(type, id))
        try:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            _write(path, data)
        except OSError:
            return False
        return True

    def evict(self, type: Kind, id: str) -> None:
        with suppress(OSError):
            os.unlink(self._path(type, id))

    def keep_only(self, type: Kind, ids: Container[str]) -> None:
        for id in self._ids(type):
            if id not in ids:
                self.evict(type, id)

    def _ids(self, type: Kind) -> Iterator[str]:
        for _, _, names in os.walk(self._root / _FOLDERS[type]):
            yield from filter(is_file_id, names)

    def _path(self, type: Kind, id: str) -> str:
        return f"{self._root}/{_FOLDERS[type]}/{id[:2]}/{id}"


def _write(path: Path, data: bytes) -> None:
    temporary = path.with_name(f"tmp-{os.urandom(8).hex()}")
    try:
        temporary.write_bytes(data)
        temporary.rename(path)
    except OSError:
        temporary.unlink(missing_ok=True)
        raise
