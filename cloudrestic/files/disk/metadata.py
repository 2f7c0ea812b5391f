"""Sets a restored file's owner, extended attributes, times and mode, in that order.

The order matters: a change of owner clears setuid bits and capabilities, and a read-only mode would
refuse extended attributes.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cloudrestic.files.disk.xattrs import write_xattrs
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.platform import system
from cloudrestic.runtime.identity import group_id, user_id


@dataclass(frozen=True, kw_only=True)
class MetadataRules:
    """Sets metadata as the options of one restore ask."""

    ownership_by_name: bool = False
    xattr_wanted: Callable[[bytes], bool] = lambda name: True
    warn_once: Callable[[str], None] = lambda message: None

    def owner(self, node: Node) -> tuple[int, int]:
        """Return the user and group ID to set. A name that is unknown here keeps the stored ID."""
        if not self.ownership_by_name:
            return node.uid, node.gid
        uid, gid = user_id(node.user), group_id(node.group)
        return node.uid if uid is None else uid, node.gid if gid is None else gid

    def apply(self, fd: int, node: Node) -> None:
        """Set the metadata of an open file. Try every step, and then raise the first error."""
        self._apply(fd, None, partial(os.chmod, fd), node)

    def apply_at(self, parent: int, name: bytes, path: bytes, node: Node) -> None:
        """Do as `apply` for a symlink, FIFO or device in `parent`, whose full path is `path`."""

        def chmod(mode: int) -> None:
            system.chmod_at(parent, name, stat.S_IFMT(node.st_mode) | mode, path)

        self._apply(*system.address_at(parent, name, path), chmod, node)

    def _apply(
        self, file: int | bytes, dir_fd: int | None, chmod: Callable[[int], None], node: Node
    ) -> None:
        follow = isinstance(file, int)
        failures: list[tuple[str, OSError]] = []

        def attempt(what: str, call: Callable[[], object]) -> None:
            try:
                call()
            except OSError as error:
                failures.append((what, error))

        owner, times = self.owner(node), (node.atime_ns, node.mtime_ns)
        attempt("owner", lambda: os.chown(file, *owner, dir_fd=dir_fd, follow_symlinks=follow))
        # If the owner could not be set, a setuid file would run as the user who restores it.
        mode = node.permissions & ~0o6000 if failures and node.type == "file" else node.permissions
        if dir_fd is None:
            attempt("attributes", lambda: failures.extend(self._set_xattrs(file, node)))
        elif any(self.xattr_wanted(name) for name, _ in node.xattrs):
            self.warn_once(
                "on this system, symlinks, FIFOs and devices are restored without their extended"
                " attributes"
            )
        attempt("times", lambda: os.utime(file, ns=times, dir_fd=dir_fd, follow_symlinks=follow))
        if node.type != "symlink":
            attempt("mode", lambda: chmod(mode))
        for what, error in failures:
            # Only root can change owners. EINVAL means that a container has no such ID.
            if what == "owner" and error.errno == errno.EINVAL:
                self.warn_once("some owners do not exist in this user namespace")
            elif os.geteuid() == 0 or not isinstance(error, PermissionError):
                raise OSError(error.errno, f"cannot set its {what}: {error.strerror}")

    def _set_xattrs(self, file: int | bytes, node: Node) -> Iterator[tuple[str, OSError]]:
        """Set the extended attributes, and yield a description and an error for each failure."""
        failures = write_xattrs(file, node.xattrs, self.xattr_wanted)
        if isinstance(file, int) and any(error.errno == errno.EACCES for _, error in failures):
            with suppress(OSError):  # An earlier restore may have made the file read-only.
                os.chmod(file, stat.S_IMODE(os.stat(file).st_mode) | stat.S_IWUSR)
                failures = write_xattrs(file, node.xattrs, self.xattr_wanted)
        for name, error in failures:
            if error.errno == errno.ENOTSUP:
                self.warn_once(
                    "the target cannot hold some of the extended attributes, or this system"
                    " cannot set them"
                )
            elif error.errno == errno.ENOSPC:  # ext4 says this of an attribute larger than a block.
                too_large = OSError(errno.E2BIG, "no room for it; skip it with `exclude_xattr`")
                yield f"attribute {shown(name)}", too_large
            else:
                yield f"attribute {shown(name)}", error
