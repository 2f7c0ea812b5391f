"""Creates, changes and removes files in the target directory of a restore.

All paths are paths in the snapshot. Each is resolved from the target's own descriptor, one name at
a time and without following symlinks, so nothing is ever written outside the target.
"""

import errno
import os
import stat
import struct
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial

from cloudrestic.files.disk.metadata import MetadataRules
from cloudrestic.format.file_run import PlainFile
from cloudrestic.format.node import Node
from cloudrestic.native import Target
from cloudrestic.platform import system
from cloudrestic.runtime.paths import draft_name, longest_name

_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_CANNOT_REPLACE = (errno.EBUSY, errno.EPERM, errno.EACCES)
_LONGEST_RECORDED_NAME = 255

SmallFile = tuple[bytes, bytes | bytearray, int, bytes]
"""A file's directory, some records, the number of its own among them, and its content."""


class _Cursors(threading.local):
    """Each thread's access to the target, which starts from the directory that it used last."""

    def __init__(self, root: int) -> None:
        self.own = Target(root)


class DiskTarget:
    """The directory that a restore writes to. Its methods are thread-safe and raise `OSError`."""

    def __init__(self, root: bytes, metadata: MetadataRules, *, partial_suffix: bytes) -> None:
        self.metadata = metadata
        self.partial_suffix = partial_suffix
        self._root_path = root
        self._root = os.open(root, system.SEARCH_DIRECTORY)
        # Close it late: a thread that outlives a failed restore must not find its number reused.
        weakref.finalize(self, os.close, self._root)
        self._cursors = _Cursors(self._root)
        self._longest_name = lru_cache(maxsize=256)(partial(_longest_name_in, self._cursors))
        self.protected: set[tuple[int, int]] = set()
        """The device and inode of each directory that must not be changed."""

    def stat(self, path: bytes) -> os.stat_result | None:
        """Return the `lstat` of a path, or None if nothing is there."""
        try:
            with self._parent(path) as (parent, name):
                return os.lstat(name, dir_fd=parent)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, path: bytes) -> list[bytes]:
        with self.open(path, os.O_RDONLY | os.O_DIRECTORY) as fd:
            return sorted(map(os.fsencode, os.listdir(fd)))

    def count_names(self, path: bytes) -> int:
        with self.open(path, os.O_RDONLY | os.O_DIRECTORY) as fd:
            return len(os.listdir(fd))

    def same_name(
        self, directory: bytes, name: bytes, others: Sequence[bytes], may_write: bool
    ) -> bytes | None:
        """Return the name in `others` that the directory's file system treats as `name`, if any."""
        with suppress(OSError):
            if may_write:
                return self._try_names(directory, name, others)
        with suppress(OSError):  # Without a test file, only existing files can show it.
            listed, found = self.names(directory), self.stat(b"%b/%b" % (directory, name))
            for other in others if found else ():
                twin = self.stat(b"%b/%b" % (directory, other))
                if twin and not (name in listed and other in listed):
                    return other
        return None

    @contextmanager
    def open(self, path: bytes, flags: int) -> Iterator[int]:
        with self._parent(path) as (parent, name):
            fd = os.open(name, flags | _SAFELY, 0o600, dir_fd=parent)
        try:
            yield fd
        finally:
            os.close(fd)

    def has_room(self, path: bytes, size: int) -> bool:
        with self._parent(path) as (parent, _):
            disk = os.fstatvfs(parent)
        return not disk.f_blocks or disk.f_bavail * disk.f_frsize > size

    def is_protected(self, found: os.stat_result) -> bool:
        return (found.st_dev, found.st_ino) in self.protected

    def make_directory(self, path: bytes) -> None:
        """Create a directory, which only its owner can use until `set_metadata` is called."""
        try:
            self._cursors.own.make_directory(*path.rpartition(b"/")[::2])
        except FileExistsError:
            with self._parent(path) as (parent, name):
                # On a file system that ignores case, it may be a directory that we just filled.
                if not stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
                    os.unlink(name, dir_fd=parent)
                    os.mkdir(name, 0o700, dir_fd=parent)

    def grant_access(self, path: bytes, found: os.stat_result) -> None:
        """Make a directory that this user owns writable, until `set_metadata` is called."""
        if found.st_mode & 0o700 != 0o700 and found.st_uid == os.geteuid() != 0:
            mode = stat.S_IFDIR | stat.S_IMODE(found.st_mode) | 0o700
            with self._parent(path) as (parent, name):
                system.chmod_at(parent, name, mode, self._root_path + path)

    def partial(self, path: bytes) -> bytes:
        """Return the temporary path under which `path` is written."""
        directory, _, name = path.rpartition(b"/")
        longest = self._longest_name(directory)
        return b"%b/%b" % (directory, draft_name(name, self.partial_suffix, longest))

    def record_of(self, node: Node) -> bytes | None:
        """Describe a file or directory for a batch, or return None if it must go step by step."""
        if node.xattrs or len(node.name) > _LONGEST_RECORDED_NAME:
            return None
        uid, gid = self.metadata.owner(node)
        fields = node.mtime_ns, node.atime_ns, 0, 0, 0, 0, 0, node.permissions, uid, gid
        try:
            return PlainFile(b"", *fields, name=node.name).record()
        except struct.error:
            return None

    def create_small(self, files: Sequence[SmallFile], *, are_free: bool) -> list[int]:
        """Create files with their metadata. `are_free` says that their names should not exist.

        Return the positions of those that the caller must write step by step instead.
        """
        return self._cursors.own.create_files(tuple(files), self.partial_suffix, are_free)

    def finish_directories(self, directories: Sequence[tuple[bytes, bytes, int]]) -> list[int]:
        """Set the metadata of each (path, record, count), if it shows at least `count` names.

        Return the positions of those for which the caller must do that step by step instead.
        """
        return self._cursors.own.finish_directories(tuple(directories))

    def create_partial(self, path: bytes) -> None:
        self.remove(self.partial(path))
        with self.open(self.partial(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL):
            pass

    def withdraw(self, path: bytes) -> None:
        """Rename a file to its temporary name. This is the reverse of `commit`."""
        self._rename(path, self.partial(path))

    def commit(self, path: bytes) -> None:
        """Rename the partial file to `path`. The old file stays in place until this moment."""
        partial = self.partial(path)
        try:
            self._rename(partial, path)
        except IsADirectoryError:
            self.remove(path)
            self._rename(partial, path)
        except OSError as error:
            # A mount point, or another user's file in a sticky directory, can only be written to.
            found = self.stat(path) if error.errno in _CANNOT_REPLACE else None
            if not (found and stat.S_ISREG(found.st_mode)):
                raise
            if found.st_nlink > 1 and error.errno != errno.EBUSY:
                raise
            with self.open(partial, os.O_RDONLY) as new, self.open(path, os.O_WRONLY) as old:
                system.copy_content(new, old)
                os.ftruncate(old, os.fstat(new).st_size)
            self.remove(partial)

    def link(self, path: bytes, original: bytes) -> None:
        """Make `path` a hard link to `original`."""
        with self._parent(original) as (source, source_name):
            found = self.stat(path)
            if found and os.path.samestat(found, os.lstat(source_name, dir_fd=source)):
                return
            with self._making(path) as (parent, name):
                os.link(
                    source_name, name, src_dir_fd=source, dst_dir_fd=parent, follow_symlinks=False
                )

    def make_special(self, path: bytes, node: Node) -> None:
        """Create a symlink, FIFO or device, with its metadata."""
        if node.type == "symlink" and (not node.link_target or b"\0" in node.link_target):
            raise OSError(errno.EINVAL, "the link has no valid target")
        if node.device >> 32:
            raise OSError(errno.EINVAL, "its device number is out of range")
        try:
            with self._making(path) as (parent, name):
                if node.type == "symlink":
                    os.symlink(node.link_target, name, dir_fd=parent)
                else:
                    mode = stat.S_IFMT(node.st_mode) | 0o600
                    system.make_node_at(parent, name, mode, node.device)
        except PermissionError:
            if not self._is_special(path, node):
                raise
        with self._parent(path) as (parent, name):
            self.metadata.apply_at(parent, name, self._root_path + path, node)

    def set_metadata(self, path: bytes, node: Node) -> None:
        """Set the metadata of a file or directory."""
        try:
            with self.open(path, os.O_RDONLY | (os.O_DIRECTORY * (node.type == "dir"))) as fd:
                self.metadata.apply(fd, node)
        except PermissionError:
            # Only the owner can set the metadata, even of a file that others may write to.
            found = self.stat(path)
            if found is None or os.geteuid() in (0, found.st_uid):
                raise

    def removable(self, path: bytes, selected: Callable[[bytes], bool]) -> Iterator[bytes]:
        """Yield `path` and everything below it, children first.

        An entry that is protected or not selected is left out, and so are the directories above it.
        """
        stack = [_Emptying(b"", iter([path]))]
        while stack:
            top = stack[-1]
            for child in top.children:
                found = self.stat(child)
                if found is None:
                    continue
                if not selected(child) or self.is_protected(found):
                    top.spared = True
                elif stat.S_ISDIR(found.st_mode):
                    below = [b"%b/%b" % (child, name) for name in self.names(child)]
                    stack.append(_Emptying(child, iter(below)))
                    break
                else:
                    yield child
            else:
                stack.pop()
                if stack and top.spared:
                    stack[-1].spared = True
                elif stack:
                    yield top.path

    def remove(self, path: bytes) -> None:
        """Remove a file or an empty directory, if it exists."""
        with self._parent(path) as (parent, name), suppress(FileNotFoundError):
            try:
                system.remove_at(parent, name)
            except PermissionError:
                self.grant_access(path.rpartition(b"/")[0], os.fstat(parent))
                system.remove_at(parent, name)

    @contextmanager
    def _making(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        """Yield a parent and a free name to create something under, and then move it to `path`."""
        is_taken = self.stat(path) is not None
        if is_taken:
            self.remove(self.partial(path))
        with self._parent(self.partial(path) if is_taken else path) as place:
            yield place
        if is_taken:
            try:
                self.commit(path)
            finally:
                self.remove(self.partial(path))

    def _try_names(self, directory: bytes, name: bytes, others: Sequence[bytes]) -> bytes | None:
        """Compare names in a scratch directory, which inherits how its parent compares them."""
        scratch = self.partial(b"%b/%b" % (directory, os.urandom(4).hex().encode()))
        self.make_directory(scratch)
        try:
            with self.open(b"%b/%b" % (scratch, name), os.O_WRONLY | os.O_CREAT):
                pass
            return next((other for other in others if self.stat(b"%b/%b" % (scratch, other))), None)
        finally:
            self.remove(b"%b/%b" % (scratch, name))
            self.remove(scratch)

    def _is_special(self, path: bytes, node: Node) -> bool:
        """Return whether `path` already is this symlink, FIFO or device."""
        found = self.stat(path)
        if found is None or stat.S_IFMT(found.st_mode) != stat.S_IFMT(node.st_mode):
            return False
        if node.type != "symlink":
            return found.st_rdev == node.device
        with self._parent(path) as (parent, name):
            return os.readlink(name, dir_fd=parent) == node.link_target

    def _rename(self, path: bytes, sibling: bytes) -> None:
        with self._parent(path) as (parent, name):
            os.rename(name, sibling.rpartition(b"/")[2], src_dir_fd=parent, dst_dir_fd=parent)

    @contextmanager
    def _parent(self, path: bytes) -> Iterator[tuple[int, bytes]]:
        directory, _, name = path.rpartition(b"/")
        fd = self._cursors.own.open_directory(directory)
        try:
            yield fd, name or b"."
        finally:
            os.close(fd)


@dataclass
class _Emptying:
    """A directory that `removable` is walking. `spared` is set if something in it must stay."""

    path: bytes
    children: Iterator[bytes]
    spared: bool = False


def _longest_name_in(cursors: _Cursors, directory: bytes) -> int:
    fd = cursors.own.open_directory(directory)
    try:
        return longest_name(fd)
    finally:
        os.close(fd)
