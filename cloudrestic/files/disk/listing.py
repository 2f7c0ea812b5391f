"""Lists local directories for a backup, applies the exclusions, and gets each entry's `stat`."""

import itertools
import operator
import os
import stat
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, Protocol

import msgspec

from cloudrestic.files.disk.absence import DiskAbsence, list_names
from cloudrestic.files.disk.exclusions import Exclusions
from cloudrestic.files.disk.ignore_files import Ignores, is_ignored, read_ignores
from cloudrestic.files.disk.routes import Route
from cloudrestic.format.chunker import MIN_CHUNK
from cloudrestic.format.file_run import FileRun
from cloudrestic.format.printable import flips
from cloudrestic.format.strings import shown
from cloudrestic.native import Stat, read_directories, stat_files
from cloudrestic.runtime.paths import absolute

_BATCH = 512


class Observer(Protocol):
    """Receives the entries that a `Lister` skips, and its warnings."""

    def excluded(self, location: bytes) -> None: ...
    def failed(self, location: bytes, error: OSError, needed: bool = False) -> None:
        """Report an error. With `needed`, it is a problem even if the entry has vanished."""

    def warn(self, message: str) -> None: ...


class Found(msgspec.Struct, frozen=True, gc=False):
    """A directory entry that the backup takes."""

    name: bytes
    path: bytes
    """The path for system calls.

    A relative one stays so, as its ancestors may not be searchable.
    """
    location: bytes
    """The absolute path, for patterns and messages."""
    stat: Stat
    route: Route | None
    """The route, if the entry is a path that the user named or lies on the way to one."""
    whole: bool
    """Whether all entries of this directory are wanted, and not only those on a route."""
    home_device: int
    """The device of the named path that this entry lies under."""
    ignores: Ignores = ()
    """The ignore files of the directories above the entry, as far as they are backed up."""


class FoundRun(msgspec.Struct, frozen=True, gc=False):
    """Adjacent plain files that the backup takes."""

    parent: Found
    files: FileRun


class RunFields(NamedTuple):
    """Says which of the optional fields the records of a run get."""

    with_atime: bool = False
    all_device_ids: bool = False


class _Directory(msgspec.Struct, frozen=True, gc=False):
    """A directory whose names are listed and sorted, with the rules for its entries."""

    found: Found
    names: list[bytes]
    routes: dict[bytes, Route]
    ignores: Ignores
    plain: list[tuple[int, int, bool, bool, bytes]]
    """The last argument for `stat_files` if files may come in runs, and otherwise nothing."""


class Lister:
    """Lists the entries that a backup takes, in order of name."""

    def __init__(self, exclusions: Exclusions, observer: Observer, *, xattrs: bool) -> None:
        self._exclusions = exclusions
        self._observer = observer
        self._xattrs = xattrs
        self.runs: RunFields | None = None
        """If set, plain files are yielded in runs."""
        self.absence = DiskAbsence()
        self._ignores_at_root = cache(self._ignores_in)

    def root(self, root: Route) -> Iterator[Found | FoundRun]:
        """Return the entries of the snapshot's root. The call itself raises as `children` does."""
        if not root.whole:
            routes = sorted(root.children.items())
            return filter(None, (self._follow(name, route, None) for name, route in routes))
        if isinstance(status := self._stat_again(root.path), OSError):
            raise status
        location, device = absolute(root.path), status.device_id
        return self.children(Found(b"", root.path, location, status, None, True, device))

    def children(self, parent: Found) -> Iterator[Found | FoundRun]:
        """Return a directory's entries. The call itself raises if it cannot be listed."""
        list_it = partial(list_names, parent.path)
        names = self.absence.retry_while_listed(parent.path, list_it) if parent.whole else []
        return self._in_batches(self._prepare(parent, names))

    def children_of_all(
        self, parents: Sequence[Found], observers: Sequence[Observer], most: int
    ) -> list[list[Found | FoundRun] | None]:
        """Do as `children` for several directories, with two calls into C for all of them.

        Each has its own observer. The result is None for one that cannot be listed, has more than
        `most` entries or is otherwise unusual.
        """
        listings = read_directories(tuple([parent.path for parent in parents]), most)
        prepared: dict[int, tuple[Lister, _Directory, list[bytes]]] = {}
        paths, plain = [], None
        for number, (parent, listing) in enumerate(zip(parents, listings, strict=True)):
            if isinstance(listing, bytes) and parent.route is None:
                lister = self._reporting_to(observers[number])
                directory = lister._prepare(parent, listing.split(b"\0")[:-1])
                if directory.plain == (plain := directory.plain if plain is None else plain):
                    prepared[number] = (
                        lister,
                        directory,
                        lister._passing(directory, directory.names),
                    )
                    # The empty path fails, and so ends a run of files.
                    paths += [*map((parent.path + b"/").__add__, prepared[number][2]), b""]
        results = iter(stat_files(tuple(paths), self._xattrs, *plain or ()))
        found: list[list[Found | FoundRun] | None] = [None] * len(parents)
        for number, (lister, directory, names) in prepared.items():
            found[number] = list(lister._entries(directory, names, results))
            next(results)
        return found

    def _reporting_to(self, observer: Observer) -> "Lister":
        other = Lister.__new__(Lister)
        vars(other).update(vars(self), _observer=observer)
        return other

    def _prepare(self, parent: Found, names: list[bytes]) -> _Directory:
        rules, routes = self._exclusions, parent.route.children if parent.route else {}
        if parent.whole and routes:
            names = [name for name in names if name not in routes]
        names = self._unmarked(parent.path, parent.location, names)
        names += routes
        names.sort()
        if any(map(operator.eq, names, itertools.islice(names, 1, None))):
            self._observer.warn(f"{shown(parent.location)} lists a name twice; keeping one")
            names = [name for name, _ in itertools.groupby(names)]
        ignores = self._ignores_in(parent.path, parent.location) if parent.whole else ()
        ignores += parent.ignores
        device, plain = parent.stat.device_id, []
        is_foreign = rules.one_file_system and device != parent.home_device
        if self.runs and not (routes or ignores or is_foreign):
            largest = MIN_CHUNK if rules.larger_than is None else min(MIN_CHUNK, rules.larger_than)
            plain.append((largest, device, *self.runs, _printable()))
        return _Directory(parent, names, routes, ignores, plain)

    def _ignores_in(self, directory: bytes, location: bytes) -> Ignores:
        names = self._exclusions.ignore_files
        return read_ignores(names, directory, location, self._observer.warn) if names else ()

    def _unmarked(self, directory: bytes, location: bytes, names: list[bytes]) -> list[bytes]:
        """Return the names that no marker file in the directory excludes."""
        for marker in self._exclusions.markers:
            if names and marker.is_in(directory, self._observer.warn):
                for name in names:
                    if name != marker.name:
                        self._observer.excluded(os.path.join(location, name))
                names = [name for name in names if name == marker.name]
        return names

    def _in_batches(self, directory: _Directory) -> Iterator[Found | FoundRun]:
        prefix = directory.found.path + b"/"
        for start in range(0, len(directory.names), _BATCH):
            names = self._passing(directory, directory.names[start : start + _BATCH])
            results = stat_files(tuple(map(prefix.__add__, names)), self._xattrs, *directory.plain)
            yield from self._entries(directory, names, iter(results))

    def _passing(self, directory: _Directory, names: list[bytes]) -> list[bytes]:
        """Return the names that no pattern excludes. The others are not even looked at."""
        location = directory.found.location
        if not self._exclusions.may_exclude_by_path(location):
            return names
        return [n for n in names if n in directory.routes or self._passes(location + b"/" + n)]

    def _entries(
        self, directory: _Directory, names: list[bytes], results: Iterator[Stat | int | bytearray]
    ) -> Iterator[Found | FoundRun]:
        """Yield the entries with these names, taking only their own results of `stat_files`."""
        rules, parent, ignores = self._exclusions, directory.found, directory.ignores
        device, home, number = parent.stat.device_id, parent.home_device, 0
        by_stat = rules.one_file_system or rules.larger_than is not None
        while number < len(names):
            if isinstance(first := next(results), bytearray):
                yield FoundRun(parent, files := FileRun(first))
                number += len(files)
                continue
            name, number = names[number], number + 1
            path, location = parent.path + b"/" + name, parent.location + b"/" + name
            if name in directory.routes:
                if found := self._follow(name, directory.routes[name], parent, ignores):
                    yield found
                continue
            result = self._stat_again(path) if isinstance(first, int) else first
            if isinstance(result, OSError):
                self._observer.failed(location, result)
            elif (by_stat and rules.by_stat(result, device, home)) or (
                ignores and is_ignored(ignores, location, result.mode)
            ):
                self._observer.excluded(location)
            else:
                yield Found(name, path, location, result, None, True, home, ignores)

    def _stat_again(self, path: bytes) -> Stat | OSError:
        def attempt() -> Stat:
            (result,) = stat_files((path,), self._xattrs)
            if isinstance(result, int):
                raise OSError(result, os.strerror(result))
            return result

        try:
            return self.absence.retry_while_listed(path, attempt)
        except OSError as error:
            return error

    def _passes(self, location: bytes) -> bool:
        if excluded := self._exclusions.by_path(location):
            self._observer.excluded(location)
        return not excluded

    def _follow(
        self, name: bytes, route: Route, parent: Found | None, ignores: Ignores = ()
    ) -> Found | None:
        """Return the entry for a route, or None if it is excluded or cannot be read.

        A symlink on the way to a named path is followed. A symlink that was itself named is not.
        """
        location = absolute(route.path)
        path = route.path + b"/." if route.children else route.path
        if isinstance(result := self._stat_again(path), OSError):
            self._observer.failed(location, result, needed=route.named or bool(route.children))
            return None
        home = result.device_id
        if not route.named and not route.children:  # An entry of `.`, `..` or `/`.
            directory, own_name = os.path.split(route.path)
            directory = directory or b"."
            home = os.stat(directory).st_dev % (1 << 64)  # macOS has negative device IDs.
            ignores = self._ignores_at_root(directory, os.path.dirname(location))
            if (
                self._exclusions.by_path(location)
                or self._exclusions.by_stat(result, home, home)
                or is_ignored(ignores, location, result.mode)
            ):
                self._observer.excluded(location)
                return None
            if not self._unmarked(directory, os.path.dirname(location), [own_name]):
                return None
        whole = route.whole or (parent is not None and parent.whole)
        return Found(
            name, path, location, result, route, whole, home, () if route.named else ignores
        )


@cache
def _printable() -> bytes:
    return flips().tobytes()


def is_directory(found: Found) -> bool:
    return stat.S_ISDIR(found.stat.mode)
