"""Plans the order of a vault backup, and which files share a bundle. Both affect the IDs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cloudrestic.errors import DamageError
from cloudrestic.files.omissions import Omissions
from cloudrestic.files.source import Entry, Source
from cloudrestic.format.strings import shown
from cloudrestic.format.times import format_time
from cloudrestic.operations.vault.changes import ChangeDetector
from cloudrestic.operations.vault.dropped_metadata import STORABLE, DroppedMetadata, name_of
from cloudrestic.runtime.job import Job
from cloudrestic.vault import listings
from cloudrestic.vault.objects import VaultObjectReader

_BUNDLED_BELOW = 65536
_ONE_BUNDLE_BELOW = 1_000_000

Earlier = Mapping[tuple[str, bool], listings.VaultEntry]
"""The entries of a directory in the parent snapshot, keyed by (name, is_bundle)."""


class Single(NamedTuple):
    """An entry that is stored on its own. `before` is its entry in the parent snapshot."""

    entry: Entry
    before: listings.VaultEntry | None


class Bundle(NamedTuple):
    """Small files that are stored together as one object."""

    name: str
    files: list[Entry]
    before: listings.VaultEntry | None


class EnterDirectory(NamedTuple):
    """Begins a directory. The steps up to the matching `LeaveDirectory` belong to it."""


class LeaveDirectory(NamedTuple):
    """Ends a directory. `entry` is None for the root."""

    entry: Entry | None
    before: listings.VaultEntry | None


Step = Single | Bundle | EnterDirectory | LeaveDirectory


def arrange(entries: Sequence[Entry], earlier: Earlier) -> list[Single | Bundle]:
    """Group a directory's small files into bundles. Each takes the position of its first file."""

    def is_small(entry: Entry) -> bool:
        return entry.node.type == "file" and entry.node.size < _BUNDLED_BELOW

    by_month = sum(entry.node.size for entry in filter(is_small, entries)) >= _ONE_BUNDLE_BELOW
    steps: list[Single | Bundle] = []
    bundles: dict[str, Bundle] = {}
    for entry in entries:
        if not is_small(entry):
            steps.append(Single(entry, earlier.get((name_of(entry), False))))
            continue
        month = format_time(entry.node.mtime_ns, 0)[:7].replace("-", "")
        if (name := f"bundle-{month if by_month else 1}") not in bundles:
            bundles[name] = Bundle(name, [], earlier.get((name, True)))
            steps.append(bundles[name])
        bundles[name].files.append(entry)
    return steps


class Planner:
    """Walks the source, and yields the steps of a vault backup in order."""

    def __init__(
        self,
        source: Source,
        objects: VaultObjectReader,
        dropped: DroppedMetadata,
        changes: ChangeDetector,
        job: Job,
    ) -> None:
        self._source = source
        self._objects = objects
        self._dropped = dropped
        self._changes = changes
        self._job = job
        self._omissions = Omissions(job)

    def steps(self, parent_root: str | None) -> Iterator[Step]:
        before = listings.VaultEntry(name="", type="d", object=parent_root) if parent_root else None
        stack = [(self._open(None, before), LeaveDirectory(None, before))]
        yield EnterDirectory()
        while stack:
            for step in stack[-1][0]:
                self._job.check()
                if isinstance(step, Bundle) or step.entry.node.type != "dir":
                    yield step
                    continue
                try:
                    stack.append((self._open(*step), LeaveDirectory(*step)))
                except OSError as error:
                    self._omissions.unlisted(step.entry, error)
                    continue
                self._changes.enter(step.entry)
                yield EnterDirectory()
                break
            else:
                yield stack.pop()[1]

    def _open(
        self, directory: Entry | None, before: listings.VaultEntry | None
    ) -> Iterator[Single | Bundle]:
        named: dict[str, Entry] = {}
        for entry in self._source.entries(directory):
            self._dropped.note(entry)
            if entry.node.type in STORABLE and named.setdefault(name_of(entry), entry) is not entry:
                message = f"cannot store {shown(entry.location)}: its name clashes in UTF-8"
                self._job.problem(message, entry.location)
        return iter(arrange([named[name] for name in sorted(named)], self._earlier(before)))

    def _earlier(self, directory: listings.VaultEntry | None) -> Earlier:
        try:
            entries = (
                self._objects.directory(directory.object)
                if directory and directory.type == "d"
                else []
            )
        except DamageError as error:
            self._job.warn(f"reading a directory again: in the parent snapshot, {error}")
            return {}
        return {(entry.name, entry.type == "b"): entry for entry in entries}
