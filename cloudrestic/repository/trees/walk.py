"""Walks the trees of a snapshot depth first, without recursion."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

from cloudrestic.errors import REPAIR_HINT, DamageError, InputError
from cloudrestic.format import limits
from cloudrestic.format.duplicate_names import RENAMED
from cloudrestic.format.node import Node, is_safe_name
from cloudrestic.format.strings import shown
from cloudrestic.format.tree_runs import StoredRun
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.trees.readers import Reader, TreeReader

ReadTree = Callable[[bytes], Iterator[Node | StoredRun]]


class RenamedError(DamageError):
    """A name occurs twice. The walk gives both nodes, one of them under another name."""


class Visit(NamedTuple):
    """A step of a walk that gives a node, before any of its children."""

    path: bytes
    node: Node


class Leave(NamedTuple):
    """A step of a walk that ends a directory, after all of its children."""

    path: bytes
    node: Node


class Files(NamedTuple):
    """A step of a walk that gives some plain files of the directory at `folder`."""

    folder: bytes
    run: StoredRun

    def visit(self, number: int) -> Visit:
        node = self.run.node(number)
        return Visit(b"%b/%b" % (self.folder, node.name), node)

    def visits(self) -> Iterator[Visit]:
        return map(self.visit, range(len(self.run)))


class Fault(NamedTuple):
    """A step that reports damage in the directory at `path`. The walk skips what is damaged."""

    path: bytes
    error: DamageError


def walk(
    reader: TreeReader, root: bytes, descend: Callable[[bytes, Node], bool]
) -> Iterator[Visit | Leave | Fault]:
    """Walk a tree. Paths start with `/`, are unique, and cannot lead out of the root.

    `descend` is called for a directory after its `Visit` has been handled.
    """
    return cast(Iterator[Visit | Leave | Fault], walk_in_runs(reader.nodes, root, descend))


def walk_in_runs(
    read: ReadTree, root: bytes, descend: Callable[[bytes, Node], bool]
) -> Iterator[Visit | Files | Leave | Fault]:
    """Do as `walk` with a function that reads trees, and pass on the runs that it yields."""
    stack: list[tuple[bytes, Node | None, Iterator[Node | StoredRun | DamageError]]]
    stack = [(b"", None, _children(read, root, 0))]
    while stack:
        folder, directory, children = stack[-1]
        for node in children:
            if not isinstance(node, Node):
                yield (
                    Files(folder, node)
                    if isinstance(node, StoredRun)
                    else Fault(folder or b"/", node)
                )
                continue
            path = b"%b/%b" % (folder, node.name)
            yield Visit(path, node)
            if node.type == "dir" and descend(path, node):
                stack.append((path, node, _children(read, node.subtree, len(stack))))
                break
        else:
            stack.pop()
            if directory is not None:
                yield Leave(folder, directory)


def visits(
    reader: Reader,
    root: bytes,
    descend: Callable[[bytes, Node], bool],
    verb: str,
    warn: Callable[[str], None],
    folder: bytes = b"",
) -> Iterator[Visit]:
    """Yield only the visits of a walk, and raise if anything cannot be read.

    Messages use `verb` for the action, and `folder` for the root's path.
    """
    for step in walk(reader, root, descend):
        if isinstance(step, Visit):
            yield step
        elif isinstance(step, Fault):
            where, error = shown(folder + step.path), step.error
            if not isinstance(error, RenamedError):
                raise DamageError(f"cannot {verb} {where}: {error}", error.hint)
            warn(f"in {where}, {error}")


def find_node(reader: Reader, tree: bytes, name: bytes) -> Node | None:
    if isinstance(reader, BlobReader):
        return reader.folders.find(tree, name)
    return next((node for node in reader.nodes(tree) if node.name == name), None)


def find_directory(reader: Reader, root: bytes, path: bytes) -> bytes:
    """Return the ID of the tree at `path`."""
    for name in filter(None, path.split(b"/")):
        node = find_node(reader, root, name)
        if node is None or node.type != "dir" or node.subtree is None:
            raise InputError(
                f"the snapshot has no directory {shown(path)}", "see `cloudrestic ls` for its paths"
            )
        root = node.subtree
    return root


def check_depth(depth: int) -> None:
    if depth > limits.TREE_DEPTH:
        raise DamageError(f"directories are nested more than {limits.TREE_DEPTH} deep")


def children_of(reader: Reader, tree: bytes | None, depth: int) -> Iterator[Node | DamageError]:
    """Yield the nodes of a tree, with an error in place of each unsafe or repeated name."""
    return cast(Iterator[Node | DamageError], _children(reader.nodes, tree, depth))


def _children(
    read: ReadTree, tree: bytes | None, depth: int
) -> Iterator[Node | StoredRun | DamageError]:
    previous = None  # A reader renames repeated names, or sorts its nodes.
    try:
        if tree is None:
            raise DamageError("the directory has no tree", REPAIR_HINT)
        check_depth(depth)
        for node in read(tree):
            if isinstance(node, StoredRun):
                yield node
            elif not is_safe_name(node.name):
                yield DamageError(f"the name {shown(node.name)!r} is not allowed")
            elif node.name == previous:
                yield DamageError(f"the name {shown(node.name)!r} occurs twice")
            else:
                previous = node.name
                if node.error == RENAMED:
                    message = (
                        f"a name occurs twice, so one entry is renamed to {shown(node.name)!r}"
                    )
                    yield RenamedError(message, "run `cloudrestic repair snapshots`")
                yield node
    except DamageError as error:
        yield error
