"""Lays a few changed entries over a sharded folder, without decoding the entries that stay."""

import itertools
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence

from msgspec import Raw

from cloudrestic.files.source import Entry, encoded, finished
from cloudrestic.format.folders import Folders, holding
from cloudrestic.format.shards import Shard
from cloudrestic.format.tree import name_in


def overlaid(
    folders: Folders, shards: Sequence[Shard], replaced: Collection[bytes], new: Iterable[Entry]
) -> Iterator[Entry]:
    """Yield the folder without the names in `replaced`, and with the `new` entries among them.

    `new` must be in order, and `replaced` must have their names too.
    """
    waiting, is_touched, stack = deque(new), holding(replaced), list(reversed(shards))

    def up_to(name: bytes) -> Iterator[Entry]:
        while waiting and waiting[0].node.name <= name:
            yield waiting.popleft()

    while stack:
        yield from up_to((shard := stack.pop()).first)
        if not is_touched(shard):
            yield finished(shard)
            continue
        below = folders.entries(shard)
        stack += [each for each in reversed(below) if isinstance(each, Shard)]
        kept = list[Raw]()
        for entry in (each for each in below if not isinstance(each, Shard)):
            name = name_in(entry)
            if waiting and waiting[0].node.name <= name:
                yield from itertools.chain(encoded(kept), up_to(name))
                kept = []
            if name not in replaced:
                kept.append(entry)
        yield from encoded(kept)
    yield from waiting
