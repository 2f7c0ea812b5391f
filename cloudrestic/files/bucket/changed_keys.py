"""A few keys of a bucket, laid over an earlier tree, as the source of a backup."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

from cloudrestic.files.bucket.nodes import describing, named, part_of
from cloudrestic.files.bucket.reader import affects_whole_bucket, as_os_error, source_errors
from cloudrestic.files.bucket.source import FILE, FOLDER, ObjectSource
from cloudrestic.files.source import NOT_FOUND, Entry
from cloudrestic.format.node import Node
from cloudrestic.runtime.text import as_bytes
from cloudrestic_backends import StoreError, TransientError
from cloudrestic_backends.bucket import Item

LoadTree = Callable[[bytes], Iterator[Node]]


@dataclass(slots=True)
class _Changes:
    """In one folder. The part `""` is the folder's own key: its marker, unless it has content."""

    prefix: str
    objects: dict[str, Item | None] = field(default_factory=dict)
    """None for one that is gone."""
    folders: dict[str, "_Changes"] = field(default_factory=dict)
    has_objects: bool = False
    """Here or below."""


class _Overlay(NamedTuple):
    changes: _Changes
    tree: bytes | None


class _Look(NamedTuple):
    item: Item | None
    refusal: StoreError | None = None
    is_unknown: bool = False
    """Nothing could be learnt, so what the earlier tree has stays."""


class ChangedKeys(ObjectSource):
    """A notification may be late or repeated, so it only says which objects to look at."""

    largest = ""
    """The key of the largest of them."""
    files_dropped = bytes_dropped = 0
    """Of the earlier tree: the files that are gone, or were looked at."""

    def lay_over(self, tree: bytes, load: LoadTree, keys: Iterable[str]) -> None:
        """Look at the keys. Call this first."""
        self._load = load
        self._root = _Overlay(_Changes(""), tree)
        client, wanted = self._client, []
        for key in sorted(set(keys)):
            self._changes_around(key)
            if not self._exclusions.by_folder(key) and self._is_wanted(key):
                wanted.append(key)
        size = -1
        with source_errors(are_fatal=True):
            answers = [client.start(partial(self._look_at, key)) for key in wanted]
            looks = [client.result(answer) for answer in answers]
            if looks and looks[0].refusal and all(look.is_unknown for look in looks):
                raise looks[0].refusal  # The cause is most likely the credentials.
        for key, (item, refusal, is_unknown) in zip(wanted, looks, strict=True):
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
        files: dict[str, Node | Item] = {}
        folders: dict[str, Node] = {}
        twins = set()
        for node in self._load(tree) if tree else ():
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
        return iter(sorted(entries, key=lambda entry: entry.node.name))

    def _look_at(self, key: str) -> _Look:
        """If the object cannot be had by its key, the listing decides, as in a full backup."""
        refusal = None
        try:
            if item := self._client.describe(key):
                return _Look(item)
        except TransientError:
            raise
        except StoreError as error:
            refusal = error
        try:
            item = next((item for item in self._client.peek(key) if item.key == key), None)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            return _Look(None, refusal or error, is_unknown=True)
        if item and key.endswith("/") and not item.size and item.attributes is None:
            return _Look(None, refusal or StoreError(NOT_FOUND))  # A marker is not read later.
        return _Look(item, None if item else refusal)

    def _exists(self, folder: _Changes, before: Node | None) -> bool:
        """Whether a file beside this folder needs a stand-in. Excluded objects count too."""
        if folder.has_objects:
            return True
        if before and self._keeps_any(folder, before):
            return True
        with source_errors(are_fatal=True):
            return bool(self._client.peek(folder.prefix))

    def _keeps_any(self, folder: _Changes, before: Node) -> bool:
        """Whether anything of the earlier tree stays in a folder that gains nothing."""
        stack = [(folder, before)]
        while stack:
            changes, directory = stack.pop()
            if directory.inode and "" not in changes.objects:
                return True
            for node in self._load(directory.subtree) if directory.subtree else ():
                part = part_of(node)
                if part not in (changes.folders if node.type == "dir" else changes.objects):
                    return True
                if node.type == "dir":
                    stack.append((changes.folders[part], node))
        return False

    def _changes_around(self, key: str) -> list[_Changes]:
        """Those of the root, and of each folder down to the key's own."""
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
        return Entry(named(file, part, has_twin=has_twin), b"", is_final=True)

    def _subfolder(self, node: Node, changes: _Changes | None) -> Entry:
        if changes is None:
            return Entry(node, b"", is_final=True)
        if "" in changes.objects:
            own = changes.objects[""]
            node = describing(node, own if own and not own.size else None)
        return self._folder(node, changes.prefix, _Overlay(changes, node.subtree))


def differing_keys(load: LoadTree, first: bytes, second: bytes) -> Iterator[str]:
    """Of the objects that are not the same in two trees of one bucket."""
    stack: list[tuple[str, bytes | None, bytes | None]] = [("", first, second)]
    while stack:
        prefix, *trees = stack.pop()
        old, new = (
            {(part_of(node), node.type): node for node in (load(tree) if tree else ())}
            for tree in trees
        )
        for part, type in old.keys() | new.keys():
            a, b = old.get((part, type)), new.get((part, type))
            if a != b and type != "dir":
                yield prefix + part
            elif a != b:
                a, b = a or FOLDER, b or FOLDER
                if (a.inode, a.mtime_ns, a.xattrs) != (b.inode, b.mtime_ns, b.xattrs):
                    yield f"{prefix}{part}/"
                stack.append((f"{prefix}{part}/", a.subtree, b.subtree))
