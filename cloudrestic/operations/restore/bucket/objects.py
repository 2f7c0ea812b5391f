"""Walks a snapshot alongside the target bucket's listing, and yields the objects to restore."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from cloudrestic.errors import DamageError
from cloudrestic.files.bucket.absence import BucketAbsence
from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.folder import Folder
from cloudrestic.files.bucket.key_space import KeyRange
from cloudrestic.files.bucket.listing import list_folder, open_subfolder
from cloudrestic.files.bucket.nodes import (
    attributes_of,
    has_marker,
    inode_of,
    name_for,
    part_of,
    xattr_name,
)
from cloudrestic.format.folders import ShardedFolder
from cloudrestic.format.node import Node
from cloudrestic.format.strings import shown
from cloudrestic.operations.node_selection import Selection
from cloudrestic.operations.restore.bucket.listed import ListedFolder
from cloudrestic.operations.restore.bucket.mapping import Target, Wanted
from cloudrestic.operations.restore.bucket.surplus import SurplusObjects
from cloudrestic.operations.restore.counts import RestoreCounts
from cloudrestic.operations.restore.options import RestoreOptions
from cloudrestic.operations.restore.xattr_filter import xattr_filter
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.storage.layout import CONFIG_KEY
from cloudrestic.repository.trees.file_content import size_of
from cloudrestic.repository.trees.slices import WHOLE, Slice, SliceReader
from cloudrestic.repository.trees.walk import Fault, Leave
from cloudrestic.runtime.events import Action
from cloudrestic.runtime.text import as_bytes, as_text, valid_text
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import Item, WritableBucket


@dataclass(slots=True, eq=False)
class Object:
    """A file or a folder marker that is to be restored to the bucket."""

    number: int
    """The object's position in the walk."""
    path: bytes
    key: str
    node: Node
    size: int
    wanted: Wanted
    found: Item | None
    """The object that the bucket already has under this key, if any."""
    described: Item | None = None
    """That object with its attributes, once a comparison has asked for them."""
    has_equivalent: bool = False
    """Whether an earlier key may equal this one in Unicode's form NFC, as R2 compares keys."""
    is_amended: bool = False
    """Whether it had the right content, and only needed settings such as other tags."""
    is_given_up: bool = False
    is_repeated: bool = False

    @property
    def action(self) -> Action:
        return "updated" if self.found else "restored"

    def has_version_of(self, found: Item) -> bool:
        """Tell whether an object has the version tag that this one had when it was backed up."""
        return bool(found.version) and inode_of(found) == self.node.inode

    def is_original(self, found: Item) -> bool:
        """Tell whether an object has not been written since this one was backed up."""
        is_same = not found.version or self.has_version_of(found)
        return is_same and found.modified_ns == self.node.mtime_ns


@dataclass(slots=True)
class _Directory:
    """A directory of the snapshot that the walk is in, with the bucket's listing of it."""

    listed: ListedFolder
    is_skipped: bool = False
    is_empty: bool = True
    has_equivalent: bool = False
    part: Slice = WHOLE
    """What this worker restores of it."""
    spellings: dict[int, int] = field(default_factory=dict)
    """The first name so far that has each form NFC, both as hashes. ASCII is left out."""

    def has_equivalent_of(self, part: str) -> bool:
        """Note a name, and tell whether its path is another spelling of an earlier one."""
        normal = unicodedata.normalize("NFC", part)
        if normal.isascii():
            return self.has_equivalent or normal != part
        first = self.spellings.setdefault(hash(normal), hash(part))
        return self.has_equivalent or first != hash(part)


class ObjectWalk:
    """Turns the nodes of a snapshot into `Object`s, and deletes surplus objects on the way."""

    def __init__(
        self,
        client: BucketClient[WritableBucket],
        reader: BlobReader,
        options: RestoreOptions,
        counts: RestoreCounts,
        repository: str | None,
        surplus: SurplusObjects,
    ) -> None:
        """Prepare the walk. `repository` is the repository's prefix, if it lies in the target."""
        self._client = client
        self._absence = BucketAbsence(client)
        self._reader = reader
        self._options = options
        self._counts = counts
        self._repository = repository
        self._surplus = surplus
        if repository is not None:
            surplus.protect(repository)
        self._selection = Selection(options)
        selects, bucket = xattr_filter(options), client.bucket
        self._is_selected = lru_cache(1024)(lambda attribute: selects(xattr_name(attribute)))
        self._target = Target(
            bucket.service,
            bucket.overrides,
            bucket.has_tags,
            client.job.clock.now_ns(),
            options.with_acl,
            options.with_retention,
            options.with_archive_class,
        )
        self._count = 0
        self._last_wanted: tuple[object, Wanted] | None = None
        """The last node's attributes with their outcome, since neighbours mostly have the same."""

    def objects(self, root: bytes, part: Slice = WHOLE) -> Iterator[Object]:
        trees = SliceReader(self._reader, root, part)
        stack = [self._open(partial(list_folder, self._client, ""), "", root, part, None)]

        def is_entered_by_others(path: bytes, node: Node) -> bool:
            """Tell whether a slice must delete in a directory in which it restores nothing."""
            tree, share = trees.resolve(node.subtree or b"")
            is_shared = self._options.delete and share != WHOLE
            return is_shared and self._selection.has_any_below(self._reader, tree, path)

        for step in self._selection.walk(trees, trees.root, is_entered_by_others):
            self._client.job.check()
            here = stack[-1]
            if isinstance(step, Leave):
                if self._writes_marker(step, here):
                    yield from self._object(*step, here, "")
                stack.pop()
                continue
            here.is_empty = False
            if isinstance(step, Fault):
                self._counts.failed(step.path, step.error)
            elif step.node.type == "dir":
                stack.append(self._enter(here, *step, *trees.resolve(step.node.subtree or b"")))
                stack[-1].has_equivalent = here.has_equivalent_of(part_of(step.node))
            elif here.is_skipped:
                continue
            elif step.node.type == "file":
                yield from self._object(*step, here, part_of(step.node))
            elif step.node.type != "socket":
                self._counts.plan()
                self._counts.failed(step.path, f"a bucket cannot hold a {step.node.type}")

    def _enter(
        self, parent: _Directory, path: bytes, node: Node, tree: bytes, part: Slice
    ) -> _Directory:
        name, options = part_of(node), self._options
        prefix = f"{parent.listed.prefix}{name}/"
        unknown = ListedFolder(self._client, Folder(prefix))
        if not (above := parent.listed.parent_of(name)):
            return _Directory(unknown, parent.is_skipped, part=part)
        try:
            listing = partial(open_subfolder, self._client, self._absence, above, name)
            return self._open(listing, prefix, tree, part, node)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            # The folder's objects can still be written, unless that depends on what is there.
            is_skipped = options.overwrite in ("never", "if-newer")
            if is_skipped or options.delete:
                self._counts.failed(path, str(error))
            return _Directory(unknown, is_skipped, part=part)

    def _open(
        self,
        listing: Callable[[KeyRange], Folder],
        prefix: str,
        tree: bytes,
        part: Slice,
        directory: Node | None,
    ) -> _Directory:
        """List a folder as far as the slice needs, and delete its surplus objects."""
        texts = (as_text(bound[0]) if bound else None for bound in part)
        start, end = (
            prefix + text if text and valid_text(text) == text else None for text in texts
        )
        folder = listing(keys := KeyRange(start or "", end))
        if self._options.delete and tree:
            is_huge = folder.rest is not None
            self._delete_surplus(folder, tree, part, directory)
            folder = listing(keys) if is_huge else folder
        return _Directory(ListedFolder(self._client, folder, keys), part=part)

    def _writes_marker(self, step: Leave, here: _Directory) -> bool:
        if here.part == WHOLE or here.is_skipped:
            return _needs_marker(step.node, here.is_empty) and not here.is_skipped
        is_ours = not here.part.end if self._selection.has(*step) else not here.is_empty
        return has_marker(step.node) and is_ours

    def _object(self, path: bytes, node: Node, here: _Directory, part: str) -> Iterator[Object]:
        key = here.listed.prefix + part
        found = here.listed.file(part) or (None if part else here.listed.marker)
        if (self._repository is not None and key.startswith(self._repository)) or (
            found and part == CONFIG_KEY and self._is_repository(here.listed)
        ):
            self._client.job.warn(
                f"not restoring {shown(path)}: the repository or a mirror is there"
            )
            return
        try:
            size = size_of(self._reader, node) if node.type == "file" else 0
        except DamageError as error:
            self._counts.plan(node.size)
            self._counts.failed(path, error)
            return
        self._counts.plan(size)
        if valid_text(key) != key:
            self._counts.failed(path, "a key must be valid UTF-8")
            return
        if self._last_wanted is None or self._last_wanted[0] != node.xattrs:
            wanted = self._target.wanted(attributes_of(node), self._is_selected)
            self._last_wanted = node.xattrs, wanted
        wanted = self._last_wanted[1]
        self._count += 1
        has_equivalent = here.has_equivalent_of(part)
        yield Object(
            self._count, path, key, node, size, wanted, found, has_equivalent=has_equivalent
        )

    def _is_repository(self, listed: ListedFolder) -> bool:
        return self._surplus.is_repository(listed.prefix, listed.may_have_folder)

    def _delete_surplus(
        self, listed: Folder, tree: bytes, part: Slice, directory: Node | None
    ) -> None:
        # The walk reports any damage. The right entries are then unknown, so no more is deleted.
        with suppress(DamageError):
            has, is_empty = self._entries_of(tree)
            # No snapshot records whether its root had a marker, so that one stays.
            keeps_marker = _needs_marker(directory, is_empty) if directory else bool(listed.marker)

            def belongs(name: str, is_folder: bool) -> bool:
                is_marker = not (name or is_folder)
                is_others = not part.has(as_bytes(name))
                return is_others or (is_marker and keeps_marker) or has(name, is_folder)

            self._surplus.delete(listed, belongs, is_whole=part == WHOLE)

    def _entries_of(self, tree: bytes) -> tuple[Callable[[str, bool], bool], bool]:
        """Return a test for whether a tree has a file or a folder, and whether it is empty."""
        folders = self._reader.folders
        if isinstance(opened := folders.open(tree), bytes):
            known = {(part_of(node), node.type == "dir") for node in folders.nodes(tree)}
            return lambda *entry: entry in known, not known
        nodes = ShardedFolder(folders, opened)

        def has(part: str, is_folder: bool) -> bool:
            names = (
                name_for(part, "dir" if is_folder else "file", has_twin=t) for t in (False, True)
            )
            return any((n := nodes.get(name)) and (n.type == "dir") == is_folder for name in names)

        return has, False


def _needs_marker(directory: Node, is_empty: bool) -> bool:
    """Tell whether a directory needs a marker. Without one, an empty one from a disk is lost."""
    return has_marker(directory) or (is_empty and bool(directory.inode))
