"""The local cache: sealed copies of snapshots, indexes and tree packs, in restic's own layout.

It only ever saves requests. A cache that fails is skipped, and readers verify what it returns.
"""

import os
import shutil
import time
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path

import platformdirs

from cloudrestic.format.ids import is_file_id
from cloudrestic.repository.layout import FileType

TAG_NAME = "CACHEDIR.TAG"
TAG_SIGNATURE = b"Signature: 8a477f597d28d172789f06886806bc55"

_FOLDERS = {FileType.SNAPSHOT: "snapshots", FileType.INDEX: "index", FileType.PACK: "data"}
_VERSION = b"1"
_MAX_IDLE_SECONDS = 30 * 86400


def cache_base(chosen: str | os.PathLike[str] | None) -> Path:
    if chosen is not None:
        return Path(chosen).absolute()
    try:
        base = Path(platformdirs.user_cache_dir("restic"))
    except (RuntimeError, KeyError):
        base = Path()
    if not base.is_absolute():
        raise OSError("there is no home directory")
    return base


def remove_idle_caches(base: Path) -> int:
    """Remove the caches of repositories that were not used for 30 days, and count them."""
    deadline = time.time() - _MAX_IDLE_SECONDS
    idle = [p for p in base.iterdir() if is_file_id(p.name) and p.lstat().st_mtime < deadline]
    for path in idle:
        shutil.rmtree(path)
    return len(idle)


class Cache:
    def __init__(self, base: Path, repository_id: str) -> None:
        """Raises OSError if the cache cannot be used."""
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

    def read(self, type: FileType, id: str, offset: int, length: int) -> bytes | None:
        try:
            with open(self._path(type, id), "rb") as file:
                length = min(length, os.fstat(file.fileno()).st_size)
                return os.pread(file.fileno(), length, offset)
        except OSError:
            return None

    def write(self, type: FileType, id: str, data: bytes) -> bool:
        path = self._path(type, id)
        try:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            _write(path, data)
        except OSError:
            return False
        return True

    def evict(self, type: FileType, id: str) -> None:
        with suppress(OSError):
            self._path(type, id).unlink()

    def keep_only(self, type: FileType, ids: Container[str]) -> None:
        for id in self._ids(type):
            if id not in ids:
                self.evict(type, id)

    def _ids(self, type: FileType) -> Iterator[str]:
        for _, _, names in os.walk(self._root / _FOLDERS[type]):
            yield from filter(is_file_id, names)

    def _path(self, type: FileType, id: str) -> Path:
        return self._root / _FOLDERS[type] / id[:2] / id


def _write(path: Path, data: bytes) -> None:
    temporary = path.with_name(f"tmp-{os.urandom(8).hex()}")
    try:
        temporary.write_bytes(data)
        temporary.rename(path)
    except OSError:
        temporary.unlink(missing_ok=True)
        raise
