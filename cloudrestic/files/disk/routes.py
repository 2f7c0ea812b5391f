"""Maps the paths that the user named for a backup to their paths in the snapshot."""

import itertools
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from cloudrestic.runtime.paths import absolute, clean


@dataclass
class Route:
    """A path that the user named, or a directory on the way to one from the snapshot's root."""

    path: bytes
    """The path on this machine. It is relative if the user gave a relative path."""
    whole: bool = False
    """Whether all of its entries are wanted, and not only `children`."""
    named: bool = False
    """Whether the user named it. Such a path is never excluded."""
    children: dict[bytes, "Route"] = field(default_factory=dict)


def plan_routes(paths: Iterable[bytes], list_names: Callable[[bytes], list[bytes]]) -> Route:
    """Build the tree of routes to these paths, and return its root.

    Paths keep their spelling: `a/b` becomes /a/b, and so does `../a/b`. The paths `.`, `..` and `/`
    have no name, so their entries go to the root. If `.` or `..` is the only path, the root is
    `whole` and stands for it, so that its entries need no routes.
    """
    cleaned = list(map(clean, paths))
    if len(cleaned) == 1 and not _split(cleaned[0])[1] and absolute(cleaned[0]) != b"/":
        return Route(cleaned[0], whole=True)
    root = Route(b"")
    for path in cleaned:
        base, names = _split(path)
        if names:
            _add(root, base, names).named = True
        else:
            for name in sorted(list_names(path)):
                _add(root, base, [name])
    return root


def path_in_snapshot(path: bytes) -> bytes:
    """Return where a named path is stored, unless its first name clashes with another path's."""
    return b"/" + b"/".join(_split(clean(path))[1])


def _split(path: bytes) -> tuple[bytes, list[bytes]]:
    """Split a clean path into its leading `/` or `../` parts, and the names after them."""
    parts = path.split(b"/")
    names = [part for part in parts if part not in (b"", b".", b"..")]
    return b"/" if path.startswith(b"/") else b"../" * parts.count(b".."), names


def _add(root: Route, base: bytes, names: list[bytes]) -> Route:
    first, *rest = names
    # `a` and `../a` are different files with the same name. The later one becomes `a-1`.
    for clash in itertools.count():
        name = b"%b-%d" % (first, clash) if clash else first
        route = root.children.setdefault(name, Route(base + first))
        if route.path == base + first:
            break
    for name in rest:
        route = route.children.setdefault(name, Route(os.path.join(route.path, name)))
    route.whole = True
    return route
