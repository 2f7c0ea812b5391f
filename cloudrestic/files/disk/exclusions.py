"""Decides which local files a backup excludes."""

import os
import stat
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from cloudrestic.errors import InputError
from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.strings import shown
from cloudrestic.native import Stat


@dataclass(frozen=True)
class Marker:
    """A file whose presence excludes everything else in its directory, such as CACHEDIR.TAG."""

    name: bytes
    header: bytes = b""

    @classmethod
    def parse(cls, spec: str) -> "Marker":
        """Parse `name` or `name:header`. The file must start with the header to count."""
        name, _, header = os.fsencode(spec).partition(b":")
        if not name:
            raise InputError(f"the marker {spec!r} has no file name", "write name or name:header")
        return cls(name, header)

    def is_in(self, directory: bytes, warn: Callable[[str], None]) -> bool:
        path = os.path.join(directory, self.name)
        if not os.path.lexists(path):
            return False
        if not self.header:
            return True
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                if file.read(len(self.header)) == self.header:
                    return True
            cause = "it does not start with the expected header"
        except OSError as error:
            cause = str(error.strerror)
        warn(f"ignoring the marker {shown(path)}: {cause}")
        return False


@dataclass(frozen=True, kw_only=True)
class Exclusions:
    """The rules by which a backup excludes local files."""

    patterns: PathFilter
    folders: Collection[bytes] = ()
    """The absolute paths of directories to exclude."""
    markers: Sequence[Marker] = ()
    ignore_files: Sequence[bytes] = ()
    larger_than: int | None = None
    one_file_system: bool = False

    def may_exclude_by_path(self, directory: bytes) -> bool:
        """Return False if `by_path` cannot exclude any entry of this directory."""
        return bool(self.patterns) or any(f.startswith(directory) for f in self.folders)

    def by_path(self, absolute: bytes) -> bool:
        return absolute in self.folders or (bool(self.patterns) and self.patterns.match(absolute))

    def by_stat(self, found: Stat, parent_device: int, home_device: int) -> bool:
        """Return whether an entry is excluded for its size or its file system.

        `home_device` is the device of the path that the user named. A mount point is kept as an
        empty directory.
        """
        is_directory = stat.S_ISDIR(found.mode)
        if self.one_file_system and found.device_id != home_device:
            return not (is_directory and parent_device == home_device)
        return self.larger_than is not None and not is_directory and found.size > self.larger_than
