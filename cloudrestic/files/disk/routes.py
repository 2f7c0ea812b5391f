"""Where in a snapshot the paths that were named for a backup end up."""

import itertools
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from cloudrestic.runtime.paths import clean


@dataclass
class Route:
    """A place on the way from the snapshot's root to a named path."""

    path: bytes
    """On this machine, relative or not as it was given."""
    whole: bool = False
    """All that it holds is wanted, and not only `children`."""
    named: bool = False
    """The user named it, so it is never excluded."""
    children: dict[bytes, "Route"] = field(default_factory=dict)


def plan_routes(paths: Iterable[bytes], list_names: Callable[[bytes], list[bytes]]) -> Route:
    """Paths keep their spelling: `a/b` becomes /a/b, and so does `../a/b`.

    `.`, `..` and `/` have no name to go by, so their entries lie at the root.
    """
    root = Route(b"")
    for path in map(clean, paths):
        base, names = _split(path)
        if names:
            _add(root, base, names).named = True
        else:
            for name in sorted(list_names(path)):
                _add(root, base, [name])
    return root


def path_in_snapshot(path: bytes) -> bytes:
    """Where a named path is stored, unless its first name clashes with another's."""
    return b"/" + b"/".join(_split(clean(path))[1])


def _split(path: bytes) -> tuple[bytes, list[bytes]]:
    """The nameless start of a clean path, and the names after it."""
    parts = path.split(b"/")
    names = [part for part in parts if part not in (b"", b".", b"..")]
    return b"/" if path.startswith(b"/") else b"../" * parts.count(b".."), names


def _add(root: Route, base: bytes, names: list[bytes]) -> Route:
    first, *rest = names
    # `a` and `../a` are two things with one name. The later becomes `a-1`.
    for clash in itertools.count():
        name = b"%b-%d" % (first, clash) if clash else first
        route = root.children.setdefault(name, Route(base + first))
        if route.path == base + first:
            break
    for name in rest:
        route = route.children.setdefault(name, Route(os.path.join(route.path, name)))
    route.whole = True
    return route
