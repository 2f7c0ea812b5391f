"""What a backup leaves out: it is reported to the user, and recorded with the snapshot."""

import threading
from collections import defaultdict
from collections.abc import Collection

from cloudrestic.files.source import Entry
from cloudrestic.format.coverage import Coverage, Gap, GapList
from cloudrestic.format.strings import shown
from cloudrestic.runtime.job import Job


class Omissions:
    """Takes locations in the source, and records the paths that they would have in the snapshot.

    It is safe to use from many threads.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._roots: dict[bytes, list[bytes]] = defaultdict(list)
        self._unread = GapList()
        self._excluded = GapList()
        self._mutex = threading.Lock()

    def locate(self, location: bytes, path: bytes) -> None:
        """Declare that what lies at `location` is stored at `path`."""
        self._roots[location.rstrip(b"/")].append(path.rstrip(b"/"))

    def relocate(self, location: bytes, path: bytes) -> None:
        """Like `locate`, but in place of all earlier declarations."""
        self._roots.clear()
        self.locate(location, path)

    def problem(self, message: str, location: bytes, cause: str, *, recursive: bool) -> None:
        self._job.problem(message, location)
        with self._mutex:
            for path in self._paths_of(location):
                self._unread.add(Gap(path, cause, recursive=recursive))

    def unread(self, location: bytes, error: OSError, *, recursive: bool = False) -> None:
        message = f"cannot read {shown(location)}: {error.strerror}"
        self.problem(message, location, str(error.strerror), recursive=recursive)

    def unread_entry(self, entry: Entry, error: OSError) -> None:
        """Report a file, or a folder's marker. One that has vanished is left out quietly."""
        if not isinstance(error, FileNotFoundError):
            self.unread(entry.location + b"/" * (entry.node.type == "dir"), error)

    def unlisted(self, directory: Entry, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            message = f"cannot list {shown(directory.location)}: {error.strerror}"
            self.problem(message, directory.location, str(error.strerror), recursive=True)

    def excluded(self, location: bytes, *, recursive: bool) -> None:
        with self._mutex:
            for path in self._paths_of(location):
                self._excluded.add(Gap(path, recursive=recursive))

    def include(self, earlier: Coverage, but: Collection[bytes] = ()) -> None:
        """Take over what an earlier run or snapshot lacked, `but` for files that were seen anew."""
        lists = (self._unread, earlier.unread), (self._excluded, earlier.excluded)
        with self._mutex:
            for ours, theirs in lists:
                ours.include(gap for gap in theirs if gap.recursive or gap.path not in but)

    def withdraw(self, paths: Collection[bytes]) -> None:
        """Drop the gaps of files or objects that are about to be looked at again."""
        with self._mutex:
            for path in paths:
                self._unread.discard(path)
                self._excluded.discard(path)

    def coverage(self) -> Coverage:
        with self._mutex:
            return Coverage(tuple(self._unread), tuple(self._excluded))

    def _paths_of(self, location: bytes) -> list[bytes]:
        """A file can be stored twice, if it was named in two ways. An unknown place is `/`."""
        paths, end = [], len(location)
        while end >= 0:
            paths += [root + location[end:] or b"/" for root in self._roots.get(location[:end], ())]
            end = location.rfind(b"/", 0, end)
        return paths or [b"/"]
