"""Divides an ordered set of things into ranges of about equal weight."""

from collections.abc import Iterable
from typing import TypeVar

K = TypeVar("K", str, tuple[bytes, ...])


def even_cuts(weights: Iterable[tuple[K, float]], count: int) -> list[K]:
    """Return the keys at which all ranges but the first begin. There are at most `count` ranges.

    Each key comes with the weight of what lies between it and the next.
    """
    ordered = sorted(weights)
    left, filled, cuts = sum(weight for _, weight in ordered), 0.0, list[K]()
    for key, weight in ordered:
        ranges = count - len(cuts)
        if filled and ranges > 1 and filled + weight / 2 > left / ranges and cuts[-1:] != [key]:
            cuts.append(key)
            left, filled = left - filled, 0.0
        filled += weight
    return cuts
