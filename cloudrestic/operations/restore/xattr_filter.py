"""Selects the extended attributes that a restore sets."""

from collections.abc import Callable

from cloudrestic.files.patterns import PathFilter
from cloudrestic.operations.restore.options import RestoreOptions


def xattr_filter(options: RestoreOptions) -> Callable[[bytes], bool]:
    """Return a function that tells whether an extended attribute is to be restored."""
    including = bool(options.include_xattr)
    patterns = PathFilter(options.include_xattr or options.exclude_xattr, ())
    return lambda name: patterns.match(b"/" + name) == including
