"""Selects the nodes of a snapshot that match include and exclude patterns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from cloudrestic.files.bucket.nodes import KeyPaths
from cloudrestic.files.patterns import PathFilter
from cloudrestic.format.node import Node
from cloudrestic.repository.trees.readers import TreeReader
from cloudrestic.repository.trees.walk import Fault, Leave, Visit, walk


class PathPatterns(Protocol):
    """Options that select paths. The patterns in `iinclude` and `iexclude` ignore case."""

    @property
    def include(self) -> Sequence[str]: ...

    @property
    def iinclude(self) -> Sequence[str]: ...

    @property
    def exclude(self) -> Sequence[str]: ...

    @property
    def iexclude(self) -> Sequence[str]: ...


class Selection:
    """The part of a snapshot that the patterns of a restore or a thaw select."""

    def __init__(self, options: PathPatterns) -> None:
        self._include = PathFilter(options.include, options.iinclude)
        self._exclude = PathFilter(options.exclude, options.iexclude)
        self.is_everything = not (self._include or self._exclude)
        self._keys = KeyPaths()

    def selects(self, *spellings: bytes) -> bool:
        """Tell whether a path is selected. A pattern applies if it matches any of the spellings."""
        if self._include:
            return any(map(self._include.match, spellings))
        return not any(map(self._exclude.match, spellings))

    def has(self, path: bytes, node: Node) -> bool:
        return self.selects(*self._keys.spellings(path, node))

    def walk(
        self,
        reader: TreeReader,
        root: bytes,
        must_enter: Callable[[Node], bool] = lambda node: False,
    ) -> Iterator[Visit | Leave | Fault]:
        """Walk the selected nodes and their parent directories. Each directory gets a `Leave`.

        With `must_enter`, a directory is walked if something in it could be selected.
        """
        if self.is_everything:
            yield from walk(reader, root, lambda path, node: True)
            return
        # Directories that are yielded only if something in them is selected.
        waiting: list[Visit] = []
        for step in walk(reader, root, self._descend):
            if isinstance(step, Visit):
                if self.has(*step) or (must_enter(step.node) and self._descend(*step)):
                    yield from waiting
                    waiting.clear()
                    yield step
                elif step.node.type == "dir" and self._descend(*step):
                    waiting.append(step)
            elif isinstance(step, Leave) and waiting:
                waiting.pop()
            else:
                yield step

    def _descend(self, path: bytes, node: Node) -> bool:
        spellings = self._keys.spellings(path, node)
        return self.selects(*spellings) or any(map(self._include.may_match_below, spellings))
