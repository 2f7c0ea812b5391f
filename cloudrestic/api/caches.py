"""The local caches of all repositories."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cloudrestic.errors import StorageError
from cloudrestic.format.ids import is_file_id
from cloudrestic.format.times import DAY
from cloudrestic.repository.storage.cache import cache_base
from cloudrestic.runtime.arguments import expect_count
from cloudrestic.runtime.clock import SECOND


@dataclass(frozen=True, kw_only=True)
class CacheInfo:
    repository_id: str
    path: Path
    last_used_ns: int
    size: int | None
    """Bytes, if they were asked for."""


def caches(
    *, cache_dir: str | os.PathLike[str] | None = None, with_sizes: bool = True
) -> list[CacheInfo]:
    """The one that was used longest ago comes first."""
    try:
        base = cache_base(cache_dir)
        paths = [path for path in base.iterdir() if is_file_id(path.name)] if base.exists() else []
        found = [
            CacheInfo(
                repository_id=path.name,
                path=path,
                last_used_ns=path.lstat().st_mtime_ns,
                size=_size_of(path) if with_sizes else None,
            )
            for path in paths
        ]
    except OSError as error:
        raise StorageError(f"cannot list the caches: {error}", "check --cache-dir") from error
    return sorted(found, key=lambda cache: cache.last_used_ns)


def remove_caches(
    max_age_days: int = 30, *, cache_dir: str | os.PathLike[str] | None = None
) -> list[CacheInfo]:
    """Remove those that were not used for so long, and return them."""
    expect_count("max_age_days", max_age_days)
    limit = time.time_ns() - max_age_days * DAY * SECOND
    old = [c for c in caches(cache_dir=cache_dir, with_sizes=False) if c.last_used_ns < limit]
    try:
        for cache in old:
            shutil.rmtree(cache.path)
    except OSError as error:
        raise StorageError(f"cannot remove a cache: {error}", "check its permissions") from error
    return old


def _size_of(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                size += os.lstat(os.path.join(parent, name)).st_size
    return size
