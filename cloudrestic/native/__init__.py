"""The few loops that Python cannot run fast enough. `_native.pyi` documents them."""

from cloudrestic.native._native import (
    BlobTable,
    Rabin,
    Stat,
    create_files,
    join,
    open_beneath,
    preallocate,
    read_directory,
    read_files,
    stat_files,
    tune_allocator,
)

__all__ = [
    "BlobTable",
    "Rabin",
    "Stat",
    "create_files",
    "join",
    "open_beneath",
    "preallocate",
    "read_directory",
    "read_files",
    "stat_files",
    "tune_allocator",
]
