"""Backs up only the changed keys of a bucket, and takes the rest from an earlier snapshot."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

from cloudrestic.files.bucket.client import affects_whole_bucket
from cloudrestic.files.bucket.nodes import describing, named, names_for, part_of
from cloudrestic.files.bucket.overlay import overlaid
from cloudrestic.files.bucket.reader import as_os_error, source_errors
from cloudrestic.files.bucket.source import FILE, FOLDER, ObjectSource
from cloudrestic.files.source import NOT_FOUND, Entry, finished
from cloudrestic.format.folders import Folders, ShardedFolder
from cloudrestic.format.node import Node
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends import StoreError, TransientError
from cloudrestic_backends.bucket import Item


@dataclass(slots=True)
class _Changes:
    """The changes in one folder.

    The part `""` stands for the folder's own key. That object is the folder's marker, unless it has
    content.
    """

    prefix: str
    objects: dict[str, Item | None] = field(default_factory=dict)
    """The changed objects by name. The value is None for one that is gone."""
    folders: dict[str, "_Changes"] = field(default_factory=dict)
    has_objects: bool = False
    """Whether a changed object exists in this folder or below it."""


class _Overlay(NamedTuple):
    """The changes in a folder, and the ID of the folder's earlier tree."""

    changes: _Changes
    tree: bytes | None


class _Lookup(NamedTuple):
    """The result of looking up one key."""

    item: Item | None
    refusal: StoreError | None = None
    is_unknown: bool = False
    """Whether the lookup failed altogether. The node in the earlier tree then stays."""


class ChangedKeys(ObjectSource):
    """A `Source` that lays the current state of some keys over an earlier tree.

    A notification may be late or repeated, so it is trusted only to say which keys to look up.
    """

    _asks_for_tags = True
    largest = ""
    """The key of the largest object that was looked up."""
    files_dropped = bytes_dropped = 0
    """The number and size of the earlier tree's files that were removed or looked up again."""

    def lay_over(self, tree: bytes, folders: Folders, keys: Iterable[str]) -> None:
        """Look up the keys. Call this before any other method."""
        self._folders = folders
        self._root = _Overlay(_Changes(""), tree)
        client, wanted = self._client, []
        for key in sorted(set(keys)):
            self._changes_around(key)
            if not self._exclusions.by_folder(key) and self._is_wanted(key):
                wanted.append(key)
        size = -1
        with source_errors(are_fatal=True):
            answers = [client.start(partial(self._look_at, key)) for key in wanted]
            lookups = [client.result(answer) for answer in answers]
            if lookups and lookups[0].refusal and all(look.is_unknown for look in lookups):
                raise lookups[0].refusal  # The cause is most likely the credentials.
        for key, (item, refusal, is_unknown) in zip(wanted, lookups, strict=True):
            if refusal:
                self._omissions.unread(self._location(key), as_os_error(refusal))
            if not is_unknown:
                self._add(key, item if item and self._is_wanted(key, item) else None)
            if item and item.size > size:
                self.largest, size = key, item.size

    def entries(self, directory: Entry | None) -> Iterator[Entry]:
        if directory is None:
            self.files_dropped = self.bytes_dropped = 0
        changes, tree = cast(_Overlay, directory.handle) if directory else self._root
        if not tree or isinstance(opened := self._folders.open(tree), bytes):
            return iter(self._changed(self._folders.nodes(tree) if tree else (), changes))
        names = {n for part in (*changes.objects, *changes.folders) for n in names_for(part)}
        touched = filter(None, map(ShardedFolder(self._folders, opened).get, sorted(names)))
        return overlaid(self._folders, opened, names, self._changed(touched, changes))

    def _changed(self, nodes: Iterable[Node], changes: _Changes) -> list[Entry]:
        """Apply the changes to a folder's nodes, which include all that the changes concern."""
        files: dict[str, Node | Item] = {}
        folders: dict[str, Node] = {}
        twins = set()
        for node in nodes:
            part = part_of(node)
            if node.type == "dir":
                folders[part] = node
                continue
            if node.name != as_bytes(part):
                twins.add(part)
            if part in changes.objects:
                self.files_dropped += 1
                self.bytes_dropped += node.size
            else:
                files[part] = node
        files |= {p: item for p, item in changes.objects.items() if item and (p or item.size)}
        twins |= folders.keys()
        for part, below in changes.folders.items():
            if below.has_objects:
                folders.setdefault(part, named(FOLDER, part))
            if part in files:
                (twins.add if self._exists(below, folders.get(part)) else twins.discard)(part)
        entries = [self._file(part, file, part in twins) for part, file in files.items()]
        entries += [self._subfolder(node, changes.folders.get(p)) for p, node in folders.items()]
        return sorted(entries, key=lambda entry: entry.node.name)

    def _look_at(self, key: str) -> _Lookup:
        """Look up a key. If a request for it fails, the listing decides, as in a full backup."""
        refusal = None
        try:
            if item := self._client.describe(key):
                if key.endswith("/") and not item.size:  # A marker is not read later.
                    seen = self._details.complete(item, item.attributes or {}, ask_tags=True)
                    item = replace(item, attributes=seen)
                return _Lookup(item)
        except TransientError:
            raise
        except StoreError as error:
            refusal = error
        try:
            item = next((item for item in self._client.peek(key) if item.key == key), None)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return _Lookup(None, refusal or error, is_unknown=True)
        if item and key.endswith("/") and not item.size and item.attributes is None:
            return _Lookup(None, refusal or StoreError(NOT_FOUND))
        return _Lookup(item, None if item else refusal)

    def _exists(self, folder: _Changes, before: Node | None) -> bool:
        """Return whether a folder exists, even if it holds only excluded objects.

        If it does, a file with the same name needs a stand-in.
        """
        if folder.has_objects:
            return True
        if before and self._keeps_any(folder, before):
            return True
        with source_errors(are_fatal=True):
            return bool(self._client.peek(folder.prefix))

    def _keeps_any(self, folder: _Changes, before: Node) -> bool:
        """Return whether anything of the earlier tree stays in a folder that gains no object."""
        stack = [(folder, before)]
        while stack:
            changes, directory = stack.pop()
            if directory.inode and "" not in changes.objects:
                return True
            for node in self._folders.nodes(directory.subtree) if directory.subtree else ():
                part = part_of(node)
                if part not in (changes.folders if node.type == "dir" else changes.objects):
                    return True
                if node.type == "dir":
                    stack.append((changes.folders[part], node))
        return False

    def _changes_around(self, key: str) -> list[_Changes]:
        """Return the changes of the root, and of each folder down to the one that holds the key."""
        trail = [self._root.changes]
        for part in key.split("/")[:-1]:
            above = trail[-1]
            trail.append(above.folders.setdefault(part, _Changes(f"{above.prefix}{part}/")))
        return trail

    def _add(self, key: str, item: Item | None) -> None:
        trail = self._changes_around(key)
        for changes in trail:
            changes.has_objects |= item is not None
        trail[-1].objects[key.rpartition("/")[2]] = item

    def _file(self, part: str, file: Node | Item, has_twin: bool) -> Entry:
        if isinstance(file, Item):
            return self._object(named(FILE, part, has_twin=has_twin), file)
        return finished(named(file, part, has_twin=has_twin))

    def _subfolder(self, node: Node, changes: _Changes | None) -> Entry:
        if changes is None:
            return finished(node)
        if "" in changes.objects:
            own = changes.objects[""]
            node = describing(node, own if own and not own.size else None)
        return self._folder(node, changes.prefix, _Overlay(changes, node.subtree))


def differing_keys(folders: Folders, first: bytes, second: bytes) -> Iterator[str]:
    """Yield the keys of the objects that differ between two trees of a bucket. Some come twice."""
    stack: list[tuple[str, bytes | None, bytes | None]] = [("", first, second)]
    while stack:
        prefix, *trees = stack.pop()
        for pair in folders.pairs(*trees):
            if pair[0] == pair[1]:
                continue
            yield from (prefix + part_of(node) for node in pair if node and node.type != "dir")
            a, b = (node if node and node.type == "dir" else FOLDER for node in pair)
            if a != b:
                below = f"{prefix}{part_of(b if a is FOLDER else a)}/"
                if (a.inode, a.mtime_ns, a.xattrs) != (b.inode, b.mtime_ns, b.xattrs):
                    yield below
                stack.append((below, a.subtree, b.subtree))
