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


class SpellingFilter:
    """Matches patterns against a node's `KeyPaths.spellings`, of which the real one is the last.

    Only a pattern that names a stand-in sees it. Otherwise `*key*` or `*b` could match its suffix.
    """

    def __init__(self, exact: Sequence[str], any_case: Sequence[str]) -> None:
        self._real = PathFilter(exact, any_case)
        self._stored = PathFilter(*(filter(_sees_stand_ins, each) for each in (exact, any_case)))

    def __bool__(self) -> bool:
        return bool(self._real)

    def match(self, spellings: Sequence[bytes]) -> bool:
        return self._real.match(spellings[-1]) or any(map(self._stored.match, spellings[:-1]))

    def may_match_below(self, spellings: Sequence[bytes]) -> bool:
        *stored, real = spellings
        return self._real.may_match_below(real) or any(map(self._stored.may_match_below, stored))


def _sees_stand_ins(pattern: str) -> bool:
    """Return whether a pattern names a stand-in, or is a negation that may narrow such a one."""
    return "%key" in pattern.lower() or pattern.startswith("!")


class Selection:
    """The part of a snapshot that the patterns of a restore or a thaw select."""

    def __init__(self, options: PathPatterns) -> None:
        self._include = SpellingFilter(options.include, options.iinclude)
        self._exclude = SpellingFilter(options.exclude, options.iexclude)
        self.is_everything = not (self._include or self._exclude)
        self._keys = KeyPaths()

    def selects(self, *spellings: bytes) -> bool:
        """Tell whether the path with these spellings is selected."""
        if self._include:
            return self._include.match(spellings)
        return not self._exclude.match(spellings)

    def has(self, path: bytes, node: Node) -> bool:
        return self.selects(*self._keys.spellings(path, node))

    def walk(
        self,
        reader: TreeReader,
        root: bytes,
        must_enter: Callable[[bytes, Node], bool] = lambda path, node: False,
    ) -> Iterator[Visit | Leave | Fault]:
        """Walk the selected nodes and their parent directories. Each directory gets a `Leave`.

        `must_enter` is asked about each other directory in which something could be selected.
        """
        if self.is_everything:
            yield from walk(reader, root, lambda path, node: True)
            return
        # Directories that are yielded only if something in them is selected.
        waiting: list[Visit] = []
        for step in walk(reader, root, self._descend):
            if isinstance(step, Visit):
                is_selected = self.has(*step)
                may_wait = not is_selected and step.node.type == "dir" and self._descend(*step)
                if is_selected or (may_wait and must_enter(*step)):
                    yield from waiting
                    waiting.clear()
                    yield step
                elif may_wait:
                    waiting.append(step)
            elif isinstance(step, Leave) and waiting:
                waiting.pop()
            else:
                yield step

    def has_any_below(self, reader: TreeReader, tree: bytes, folder: bytes) -> bool:
        """Tell whether anything is selected in the directory at `folder`, which has this tree."""
        steps = walk(reader, tree, lambda path, node: self._descend(folder + path, node))
        return any(isinstance(s, Visit) and self.has(folder + s.path, s.node) for s in steps)

    def _descend(self, path: bytes, node: Node) -> bool:
        spellings = self._keys.spellings(path, node)
        return self.selects(*spellings) or self._include.may_match_below(spellings)
