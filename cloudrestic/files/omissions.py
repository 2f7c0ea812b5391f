"""Reports what a backup leaves out, and collects it to be recorded in the snapshot."""

import threading
from collections import defaultdict
from collections.abc import Collection

from cloudrestic.files.source import ArchivedObjectError, Entry
from cloudrestic.format.coverage import Coverage, Gap, GapList
from cloudrestic.format.strings import shown
from cloudrestic.runtime.job import Job

_ARCHIVED = "it is archived"


class Omissions:
    """The entries that one backup excluded or could not read. It is thread-safe.

    The methods take locations in the source, and record the paths that these would have in the
    snapshot. With `recursive`, a record also covers everything below its path.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._roots: dict[bytes, list[bytes]] = defaultdict(list)
        self._unread = GapList()
        self._excluded = GapList()
        self._mutex = threading.Lock()

    def locate(self, location: bytes, path: bytes) -> None:
        """Declare that `location` in the source is stored at `path` in the snapshot."""
        self._roots[location.rstrip(b"/")].append(path.rstrip(b"/"))

    def relocate(self, location: bytes, path: bytes) -> None:
        """Do as `locate`, and drop all earlier declarations."""
        self._roots.clear()
        self.locate(location, path)

    def problem(self, message: str, location: bytes, cause: str, *, recursive: bool) -> None:
        """Report `message` as a problem of the job, and record the location as unread."""
        self._job.problem(message, location)
        with self._mutex:
            for path in self._paths_of(location):
                self._unread.add(Gap(path, cause, recursive=recursive))

    def unread(self, location: bytes, error: OSError, *, recursive: bool = False) -> None:
        message = f"cannot read {shown(location)}: {error.strerror}"
        self.problem(message, location, str(error.strerror), recursive=recursive)

    def unread_entry(self, entry: Entry, error: OSError) -> None:
        """Report a file or a folder's marker that cannot be read, unless it has vanished."""
        location = entry.location + b"/" * (entry.node.type == "dir")
        if isinstance(error, ArchivedObjectError):
            self.archived(location)
        elif not isinstance(error, FileNotFoundError):
            self.unread(location, error)

    def unlisted(self, directory: Entry, error: OSError) -> None:
        """Report a directory that cannot be listed, unless it has vanished."""
        if not isinstance(error, FileNotFoundError):
            message = f"cannot list {shown(directory.location)}: {error.strerror}"
            self.problem(message, directory.location, str(error.strerror), recursive=True)

    def excluded(self, location: bytes, *, recursive: bool, cause: str = "") -> None:
        with self._mutex:
            for path in self._paths_of(location):
                self._excluded.add(Gap(path, cause, recursive=recursive))

    def archived(self, location: bytes) -> None:
        self._job.detail(f"left out {shown(location)}: {_ARCHIVED}")
        self.excluded(location, recursive=False, cause=_ARCHIVED)

    @property
    def archived_count(self) -> int:
        return sum(gap.count for gap in self.coverage().excluded if gap.cause == _ARCHIVED)

    def include(self, earlier: Coverage, but: Collection[bytes] = ()) -> None:
        """Take over the gaps of an earlier run or snapshot, except for the files in `but`."""
        lists = (self._unread, earlier.unread), (self._excluded, earlier.excluded)
        with self._mutex:
            for ours, theirs in lists:
                ours.include(gap for gap in theirs if gap.recursive or gap.path not in but)

    def withdraw(self, paths: Collection[bytes]) -> None:
        """Drop the gaps of files or objects that are about to be read again."""
        with self._mutex:
            for path in paths:
                self._unread.discard(path)
                self._excluded.discard(path)

    def coverage(self) -> Coverage:
        with self._mutex:
            return Coverage(tuple(self._unread), tuple(self._excluded))

    def _paths_of(self, location: bytes) -> list[bytes]:
        """Return the snapshot paths of a location, or `/` if the location is unknown.

        A file has two paths if the user named it in two ways.
        """
        paths, end = [], len(location)
        while end >= 0:
            paths += [root + location[end:] or b"/" for root in self._roots.get(location[:end], ())]
            end = location.rfind(b"/", 0, end)
        return paths or [b"/"]
