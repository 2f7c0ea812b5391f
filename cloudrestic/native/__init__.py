"""Exposes the C code for the loops that are too slow in Python. `_native.pyi` documents it."""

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
