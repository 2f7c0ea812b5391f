"""Giving a restored file its owner, extended attributes, times and mode, in that order.

A change of owner clears setuid bits and capabilities, and a read-only mode would refuse xattrs.
"""

import errno
import os
from collections.abc import Callable
from dataclasses import dataclass

from cloudrestic.files.disk.xattrs import write_xattrs
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.runtime.identity import group_id, user_id


@dataclass(frozen=True, kw_only=True)
class MetadataRules:
    ownership_by_name: bool = False
    xattr_wanted: Callable[[bytes], bool] = lambda name: True
    warn_once: Callable[[str], None] = lambda message: None

    def owner(self, node: Node) -> tuple[int, int]:
        if not self.ownership_by_name:
            return node.uid, node.gid
        uid, gid = user_id(node.user), group_id(node.group)
        return node.uid if uid is None else uid, node.gid if gid is None else gid

    def apply(self, file: int | bytes, node: Node) -> None:
        """`file` is a descriptor or a path. Does all that it can, then raises the first error."""
        follow = isinstance(file, int)
        failures: list[tuple[str, OSError]] = []

        def attempt(what: str, call: Callable[[], object]) -> None:
            try:
                call()
            except OSError as error:
                failures.append((what, error))

        def set_xattrs() -> None:
            for name, error in write_xattrs(file, node.xattrs, self.xattr_wanted):
                if error.errno == errno.ENOTSUP:
                    self.warn_once("the target cannot hold some of the extended attributes")
                elif error.errno == errno.ENOSPC:  # ext4's word for one that exceeds a block.
                    too_large = OSError(errno.E2BIG, "no room for it (see --exclude-xattr)")
                    failures.append((f"attribute {shown(name)}", too_large))
                else:
                    failures.append((f"attribute {shown(name)}", error))

        times = node.atime_ns, node.mtime_ns
        attempt("owner", lambda: os.chown(file, *self.owner(node), follow_symlinks=follow))
        # A setuid file must not come to run as us instead of its owner.
        mode = node.permissions & ~0o6000 if failures and node.type == "file" else node.permissions
        attempt("attributes", set_xattrs)
        attempt("times", lambda: os.utime(file, ns=times, follow_symlinks=follow))
        if node.type != "symlink":
            attempt("mode", lambda: os.chmod(file, mode))
        for what, error in failures:
            # Only root can be expected to give files away. EINVAL is an ID that a container lacks.
            if what == "owner" and error.errno == errno.EINVAL:
                self.warn_once("some owners do not exist in this user namespace")
            elif os.geteuid() == 0 or not isinstance(error, PermissionError):
                raise OSError(error.errno, f"cannot set its {what}: {error.strerror}")
