"""Parses `read_data_subset`, which selects the packs that a check reads."""

import random
import re
from collections.abc import Callable, Mapping

from cloudrestic.errors import InputError
from cloudrestic_backends.options import parse_size

Subset = Callable[[Mapping[str, int], random.Random], list[str]]
"""Takes the sizes of all packs and a random generator, and returns the IDs of the chosen packs."""


def parse_subset(text: str) -> Subset:
    """Parse a subset written as `n/t`, as a percentage, or as a size."""
    if match := re.fullmatch(r"([0-9]{1,3})/([0-9]{1,3})", text):
        part, parts = int(match[1]), int(match[2])
        if 1 <= part <= parts <= 256:
            return lambda sizes, _: [id for id in sizes if int(id[:2], 16) % parts == part - 1]
    elif re.fullmatch(r"([0-9]*\.)?[0-9]+%", text):
        if 0 < (percent := float(text[:-1])) <= 100:
            return lambda sizes, generator: _sample(sizes, percent / 100, generator)
    elif re.fullmatch(r"[0-9]{1,18}[bkmgtBKMGT]", text) and (size := parse_size(text)):
        return lambda sizes, generator: _sample(
            sizes, size / max(sum(sizes.values()), 1), generator
        )
    raise InputError(
        f"{text!r} is not a subset", "write n/t with 1 <= n <= t <= 256, or like 2.5% or 50G"
    )


def _sample(sizes: Mapping[str, int], share: float, generator: random.Random) -> list[str]:
    return generator.sample(sorted(sizes), min(len(sizes), max(1, int(len(sizes) * share))))
