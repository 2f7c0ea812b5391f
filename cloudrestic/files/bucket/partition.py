"""Cuts a bucket's keys into ranges of about equal size, from a limited number of listing requests.

A scan lists one page and then skips the other keys that begin like its last one. What it skips is a
*hole*, which is taken to be as large as its neighbours were. As the scan leaves a prefix, it skips
by ever shorter ones. The largest holes are then scanned in the same way, until the requests are
used up.
"""

import heapq
import itertools
from functools import partial
from typing import NamedTuple

from cloudrestic.files.bucket.client import BucketClient, affects_whole_bucket
from cloudrestic.files.bucket.exclusions import KeyExclusions
from cloudrestic.files.bucket.key_space import common_start
from cloudrestic.runtime.balance import even_cuts
from cloudrestic_backends import StoreError
from cloudrestic_backends.bucket import After, Bucket

_REQUESTS_PER_RANGE = 64
_MOST_REQUESTS = 8192
_SCANS_AT_ONCE = 16
_LONGEST_SCAN = 400
_SAMPLES_IN_PAGE = 32


class _Hole(NamedTuple):
    """The keys that have a prefix and come after a key, and a guess at their number."""

    size: float
    prefix: str
    after: str


class _Scan(NamedTuple):
    """What a scan has found. Each sample is a key, and the number of keys that it stands for."""

    samples: list[tuple[str, float]]
    holes: list[_Hole]
    requests: int


def cut_into_ranges(
    client: BucketClient[Bucket], count: int, exclusions: KeyExclusions
) -> list[str]:
    """Return the keys at which all ranges but the first begin. A small bucket has fewer."""
    weights = _sample(client, count, exclusions) if client.bucket.lists_in_order else []
    if not weights:
        top = client.items("", deep=client.bucket.lists_all_at_once, may_give_up=False)
        weights = [(item.key, 1) for item in top]
    return even_cuts(
        (w for w in weights if not (exclusions.by_key(w[0]) or exclusions.by_folder(w[0]))), count
    )


def _sample(
    client: BucketClient[Bucket], count: int, exclusions: KeyExclusions
) -> list[tuple[str, float]]:
    samples, holes = list[tuple[str, float]](), [_Hole(0, "", "")]
    requests = min(_REQUESTS_PER_RANGE * count, _MOST_REQUESTS)
    while holes and requests > 0 and not (samples and client.job.limit.is_half_gone):
        chosen = heapq.nlargest(_SCANS_AT_ONCE, holes)
        holes = list(set(holes).difference(chosen))
        for future in [client.start(partial(_scan, client, hole)) for hole in chosen]:
            scan = client.result(future)
            samples += scan.samples
            holes += [hole for hole in scan.holes if not exclusions.by_folder(hole.prefix)]
            requests -= scan.requests
    return [*samples, *((hole.after, hole.size) for hole in holes)]


def _scan(client: BucketClient[Bucket], hole: _Hole) -> _Scan:
    samples, holes = list[tuple[str, float]](), list[_Hole]()
    after, block = hole.after, None
    for requests in itertools.count(1):
        cursor = After(after) if after else None
        try:
            page = client.page(hole.prefix, cursor, deep=True)
        except StoreError as error:
            if affects_whole_bucket(error):
                raise
            break  # The worker reports it, unless it is excluded.
        keys = sorted(item.key for item in page.items if item.key > after)
        step = 1 + len(keys) // _SAMPLES_IN_PAGE
        samples += [(keys[at], min(step, len(keys) - at)) for at in range(0, len(keys), step)]
        if not keys or page.next is None:
            break
        # The block is the branch of the last key, at the highest fork that the scan has passed.
        block = keys[-1][: len(common_start([block or keys[0], keys[0], keys[-1]])) + 1]
        known = [*samples, *((each.after, each.size) for each in holes)]
        holes.append(_Hole(_rest_of(block, known), block, keys[-1]))
        following = chr(min(ord(block[-1]) + 1, 0x10FFFF))
        after = block[:-1] + (following if following.isprintable() else block[-1] + "\U0010fffd")
        if requests >= _LONGEST_SCAN:
            holes.append(_Hole(sum(size for _, size in known), hole.prefix, after))
            break
    return _Scan(samples, holes, requests)


def _rest_of(block: str, known: list[tuple[str, float]]) -> float:
    """Guess how many more keys have a prefix, from those that differ only in its last character."""
    sizes = dict[str, float]()
    for key, size in known:
        if key.startswith(block[:-1]):
            sizes[key[: len(block)]] = sizes.get(key[: len(block)], 0) + size
    seen = sizes.pop(block, 0)
    return max(sum(sizes.values()) / len(sizes) - seen if sizes else 0, seen / 2)
