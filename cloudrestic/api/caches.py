"""Lists and removes the local caches of repositories."""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from cloudrestic.errors import StorageError
from cloudrestic.format.ids import is_file_id
from cloudrestic.format.times import DAY
from cloudrestic.operations.results import Result
from cloudrestic.repository.storage.cache import cache_base
from cloudrestic.runtime.arguments import as_days, expect_clean_text, expect_switches
from cloudrestic.runtime.clock import SECOND


@dataclass(frozen=True, kw_only=True)
class CacheInfo(Result):
    """The local cache of one repository.

    Attributes:
        repository_id: The ID of the repository.
        path: The directory of the cache.
        last_used_ns: When the cache was last used.
        size: The size in bytes, or None if sizes were not asked for.
    """

    repository_id: str
    path: Path
    last_used_ns: int
    size: int | None


def caches(
    *, cache_dir: str | os.PathLike[str] | None = None, with_sizes: bool = True
) -> list[CacheInfo]:
    """List the local caches, starting with the one that was used longest ago."""
    expect_switches(with_sizes=with_sizes)
    expect_clean_text("`cache_dir`", cache_dir)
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
        raise StorageError(f"cannot list the caches: {error}", "check `cache_dir`") from error
    return sorted(found, key=lambda cache: cache.last_used_ns)


def remove_caches(
    max_age_days: int | timedelta = 30, *, cache_dir: str | os.PathLike[str] | None = None
) -> list[CacheInfo]:
    """Remove the caches that were not used for this many days, and return them."""
    limit = time.time_ns() - as_days("max_age_days", max_age_days) * DAY * SECOND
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
