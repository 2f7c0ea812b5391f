"""Reads local files and directories as the source of a backup."""

import errno
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import lru_cache, partial
from typing import cast

from msgspec.structs import replace

from cloudrestic.errors import InputError, SourceError
from cloudrestic.files.disk.absence import list_names
from cloudrestic.files.disk.exclusions import Exclusions
from cloudrestic.files.disk.listing import Found, FoundRun, Lister, RunFields, is_directory
from cloudrestic.files.disk.read_ahead import ReadAhead
from cloudrestic.files.disk.routes import path_in_snapshot, plan_routes
from cloudrestic.files.disk.xattrs import read_xattrs
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, LocalRun, ReadInto, ReplacedError
from cloudrestic.format.file_run import PlainFile
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.strings import shown
from cloudrestic.format.tree import encode_owner
from cloudrestic.native import Stat, read_files, stat_files
from cloudrestic.platform import system
from cloudrestic.runtime.events import ItemDone
from cloudrestic.runtime.identity import group_name, user_name
from cloudrestic.runtime.job import Job
from cloudrestic.runtime.paths import absolute

_type_and_mode = lru_cache(maxsize=1024)(type_and_mode)
_NO_NODE = Node(name=b"", type="file")
_NOW_A_SYMLINK = "was replaced by a symlink midway"


class DiskSource:
    """A `Source` for paths on this machine."""

    is_stream = False
    lists_sockets = False

    def __init__(
        self,
        paths: Sequence[bytes],
        exclusions: Exclusions,
        job: Job,
        *,
        with_atime: bool,
        all_device_ids: bool,
        report_items: bool,
    ) -> None:
        self._job = job
        self._with_atime = with_atime
        self._all_device_ids = all_device_ids
        self.omissions = Omissions(job)
        self._report = _Report(job, self.omissions, report_items)
        self._exclusions = exclusions
        self._lister = Lister(exclusions, self._report, xattrs=True)
        self._listing: Lister | ReadAhead = self._lister
        self._anchors: list[Found] = []
        """The directories on routes and the mount points, which `confirm` checks."""
        self._route_paths: set[bytes] = set()
        """The paths of the entries on routes. Above these, symlinks are followed on purpose."""
        existing = self._existing(paths)
        self.paths: Sequence[bytes] = [absolute(path) for path in existing]
        try:
            self._root = plan_routes(existing, list_names)
        except OSError as error:
            raise _unlistable(error.filename, error) from error
        self._route_paths.add(self._root.path)
        if self._root.whole:
            self.omissions.locate(self.paths[0], b"/")
        for name, route in self._root.children.items():
            self.omissions.locate(absolute(route.path), b"/" + name)
        if unsaved := system.unsaved_metadata():
            job.warn(f"on this system, a backup does not save {unsaved}")

    @contextmanager
    def in_runs(self) -> Iterator[None]:
        """During the block, yield plain files in runs, and list directories ahead of the walk."""
        self._lister.runs = RunFields(self._with_atime, self._all_device_ids)
        with closing(ReadAhead(self._lister, self._report)) as ahead:
            self._listing = ahead
            yield

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        if directory is None:
            try:
                return self._describe(self._listing.root(self._root), None)
            except OSError as error:
                raise _unlistable(self._root.path, error) from error
        found = cast(Found, directory.handle)
        try:
            return self._describe(self._listing.children(found), found)
        except FileNotFoundError as error:
            self._note_absence(found, error)
            raise

    def read_small(self, files: Sequence[Entry]) -> Sequence[bytes | None]:
        found = (cast(Found, file.handle) for file in files)
        return read_files(tuple([(f.path, f.stat.size, _identity(f.stat)) for f in found]))

    @contextmanager
    def open(self, file: Entry, offset: int) -> Iterator[ReadInto]:
        def read_into(buffer: memoryview) -> int:
            self._job.limit.check()
            return os.readv(fd, [buffer])

        found = cast(Found, file.handle)
        try:
            fd = self._lister.absence.retry_while_listed(
                found.path, partial(_open_quietly, found.path)
            )
        except FileNotFoundError as error:
            self._note_absence(found, error)
            raise
        try:
            if not stat.S_ISREG((now := _status_of(fd)).mode):
                raise OSError(errno.EINVAL, "it is no longer a regular file")
            os.set_blocking(fd, True)
            if _identity(now) != _identity(found.stat):
                if offset:
                    raise ReplacedError(errno.EBUSY, "it keeps changing")
                if self._lies_behind_symlink(found.path):
                    raise OSError(errno.ELOOP, f"a directory above it {_NOW_A_SYMLINK}")
                self._describe_again(file, replace(found, stat=now), fd)
            if offset:
                os.lseek(fd, offset, os.SEEK_SET)
            yield read_into
        finally:
            os.close(fd)

    def confirm(self) -> None:
        """Report a named directory or a file system that went away during the backup.

        Single files may vanish without a report.
        """
        for found in self._anchors.copy() if self._report.saw_absence else ():
            (now,) = stat_files((found.path,), False)
            same = (found.stat.device_id, found.stat.inode)
            if isinstance(now, int) or (now.device_id, now.inode) != same:
                self._anchors.remove(found)
                cause = "was moved, removed or unmounted midway"
                message = f"{shown(found.location)} {cause}"
                self.omissions.problem(message, found.location, f"it {cause}", recursive=True)

    def measure(self) -> Iterator[tuple[int, int]]:
        lister = Lister(self._exclusions, _Silence(), xattrs=False)
        lister.runs = RunFields()
        stack: list[Iterator[Found | FoundRun]] = [lister.root(self._root)]
        while stack:
            for found in stack[-1]:
                if isinstance(found, FoundRun):
                    yield len(found.files), sum(found.files.sizes())
                elif stat.S_ISREG(found.stat.mode):
                    yield 1, found.stat.size
                elif is_directory(found):
                    self._job.check()
                    with suppress(OSError):
                        stack.append(lister.children(found))
                        break
            else:
                stack.pop()

    def _existing(self, paths: Sequence[bytes]) -> list[bytes]:
        """Return the paths that exist, and report the others. Raise if none exists."""
        if not paths:
            raise InputError("there is nothing to back up", "name at least one file or directory")
        existing, missing = [], []
        for path in paths:
            if b"\0" in path:
                raise InputError(
                    f"the path {shown(path[:80])} holds a NUL byte",
                    "save a list of paths as UTF-8, or as UTF-16 with a byte-order mark",
                )
            try:
                os.lstat(path)
                existing.append(path)
            except OSError as error:
                missing.append((path, error))
        if not existing:
            path, cause = missing[0]
            others = f" (nor {len(missing) - 1} more)" if len(missing) > 1 else ""
            raise SourceError(
                f"cannot read {shown(path)}{others}: {cause.strerror}", "check the path"
            )
        for path, cause in missing:
            self.omissions.locate(path, path_in_snapshot(path))
            self._report.failed(path, cause, needed=True)
        return existing

    def _note_absence(self, found: Found, error: FileNotFoundError) -> None:
        self._report.failed(found.location, error, needed=bool(found.route and found.route.named))

    def _lies_behind_symlink(self, path: bytes) -> bool:
        """Return whether a directory that the walk passed on its way to `path` is now a symlink."""
        while path and path not in self._route_paths:
            if os.path.islink(path := path.rpartition(b"/")[0]):
                return True
        return False

    def _describe(
        self, listing: Iterator[Found | FoundRun], parent: Found | None
    ) -> Iterator[Entry]:
        parent_device = parent and parent.stat.device_id
        for found in listing:
            if isinstance(found, FoundRun):
                uid, gid = found.files.owner()
                owner = encode_owner(uid, gid, user_name(uid), group_name(gid))
                entry_of = partial(self._entry_of, found.parent)
                run = LocalRun(found.files, found.parent.path, owner, entry_of)
                yield Entry(_NO_NODE, found.parent.location, run=run)
                continue
            if found.route:
                self._route_paths.add(found.path)
            if (found.route or found.stat.device_id != parent_device) and is_directory(found):
                self._anchors.append(found)
            try:
                if self.lists_sockets or not stat.S_ISSOCK(found.stat.mode):
                    yield Entry(self._node_with_retries(found), found.location, found)
            except OSError as error:
                self._report.failed(found.location, error)
        # Everything below was found by its path, which may have led out of the source.
        if parent and os.path.islink(parent.path):
            message = f"{shown(parent.location)} {_NOW_A_SYMLINK}"
            self.omissions.problem(message, parent.location, f"it {_NOW_A_SYMLINK}", recursive=True)

    def _entry_of(self, parent: Found, file: PlainFile) -> Entry:
        """Describe one file of a run as if it had been listed by itself."""
        numbers = file.inode, parent.stat.device_id, file.links, file.uid, file.gid, file.size, 0
        times = file.atime_ns, file.mtime_ns, file.ctime_ns
        status = Stat((stat.S_IFREG | file.permissions, *numbers, *times, False))
        path, location = parent.path + b"/" + file.name, parent.location + b"/" + file.name
        found = Found(file.name, path, location, status, None, True, parent.home_device)
        return Entry(self._node(found), location, found)

    def _describe_again(self, file: Entry, found: Found, fd: int) -> None:
        """Give an entry the metadata of the file that was opened, which is not the one listed.

        Otherwise a later backup could find the listed file again, and take this content for it.
        """
        xattrs = self._xattrs(found, fd)
        file.node = replace(self._node(found), name=file.node.name, xattrs=xattrs)
        file.handle = found

    def _node_with_retries(self, found: Found) -> Node:
        try:
            return self._node(found)
        except FileNotFoundError:
            return self._lister.absence.retry_while_listed(found.path, partial(self._node, found))

    def _node(self, found: Found) -> Node:
        s = found.stat
        type, mode = _type_and_mode(s.mode)
        if type == "irregular":
            raise OSError(errno.EINVAL, "its file type is not known")
        links = 0 if type in ("dir", "fifo") else s.links
        return Node(
            name=found.name,
            type=type,
            mode=mode,
            mtime_ns=s.mtime_ns,
            atime_ns=s.atime_ns if self._with_atime else s.mtime_ns,
            ctime_ns=s.ctime_ns,
            uid=s.uid,
            gid=s.gid,
            user=user_name(s.uid),
            group=group_name(s.gid),
            inode=s.inode,
            device_id=s.device_id if self._all_device_ids or (links != 1 and type != "dir") else 0,
            size=s.size if type == "file" else 0,
            links=links,
            link_target=os.readlink(found.path) if type == "symlink" else b"",
            xattrs=self._xattrs(found) if s.has_xattrs else (),
            device=s.rdev if type in ("dev", "chardev") else 0,
        )

    def _xattrs(self, found: Found, fd: int | None = None) -> tuple[tuple[bytes, bytes], ...]:
        """Return a file's extended attributes. If they cannot be read, it is saved without them."""
        try:
            # For a symlink on the way to a named path, restic saves the link's own attributes.
            path = found.route.path if found.route else found.path
            return read_xattrs(path if fd is None else fd)
        except FileNotFoundError:
            raise
        except OSError as error:
            if found.whole or not isinstance(error, PermissionError):
                where, why = shown(found.location), error.strerror
                message = f"cannot read the extended attributes of {where}: {why}"
                cause = f"its extended attributes: {why}"
                self.omissions.problem(message, found.location, cause, recursive=False)
            return ()


def _unlistable(path: bytes, error: OSError) -> SourceError:
    return SourceError(f"cannot list {shown(path)}: {error.strerror}", "check its permissions")


def _identity(status: Stat) -> tuple[int, int, int]:
    return status.inode, status.mtime_ns, status.ctime_ns


def _status_of(fd: int) -> Stat:
    s = os.fstat(fd)
    device = s.st_dev % (1 << 64)  # macOS has negative device IDs.
    numbers = s.st_mode, s.st_ino, device, s.st_nlink, s.st_uid, s.st_gid, s.st_size, 0
    return Stat((*numbers, s.st_atime_ns, s.st_mtime_ns, s.st_ctime_ns, False))


def _open_quietly(path: bytes) -> int:
    """Open a file to read, without following a symlink, waiting for a FIFO or changing atime.

    The access time is kept only where the system allows that.
    """
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
    return system.open_without_atime(path, flags)


class _Report:
    """An `Observer` that passes what the lister skips on to the job and the snapshot's record."""

    def __init__(self, job: Job, omissions: Omissions, items: bool) -> None:
        self._job = job
        self._omissions = omissions
        self._items = items
        self.saw_absence = False

    def excluded(self, location: bytes) -> None:
        self._omissions.excluded(location, recursive=True)
        if self._items:
            self._job.emit(ItemDone("excluded", location))

    def failed(self, location: bytes, error: OSError, needed: bool = False) -> None:
        if isinstance(error, FileNotFoundError) and not needed:
            self.saw_absence = True
            return
        self._omissions.unread(location, error, recursive=True)  # It may be a directory.

    def warn(self, message: str) -> None:
        self._job.warn_once(message)


class _Silence:
    """An `Observer` that ignores everything, for the scan that only measures sizes."""

    def excluded(self, location: bytes) -> None: ...
    def failed(self, location: bytes, error: OSError, needed: bool = False) -> None: ...
    def warn(self, message: str) -> None: ...
