"""Listing huge folders: side by side, in order of name, and in ranges."""

import hashlib
import random
from bisect import bisect_left
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloudrestic.files.bucket.exclusions import KeyExclusions
from cloudrestic.files.bucket.key_space import KeyRange
from cloudrestic.files.bucket.listing import all_items, list_folder
from cloudrestic.files.bucket.order import Windows, in_order
from cloudrestic.files.bucket.partition import cut_into_ranges
from cloudrestic.format.coverage import KeyRules
from cloudrestic.operations.restore.bucket.listed import ListedFolder
from cloudrestic_backends import DeniedError, StoreError
from cloudrestic_backends.bucket import After, Listing
from tests.support.memory_bucket import ORDERS, MemoryBucket, shrink_folders

PIECES = st.sampled_from(["a", "b", "-", ".", "/", "0", "é", "\0", "%", " ", "x" * 99, "y" * 256])
KEYS = st.sets(st.lists(PIECES, min_size=1, max_size=4).map("".join), min_size=20, max_size=120)
SERVERS = st.sampled_from(["by key", "by name"])


@pytest.fixture(scope="module", autouse=True)
def small():
    with pytest.MonkeyPatch.context() as patch:
        shrink_folders(patch.setattr)
        yield


def hashes(count):
    return [hashlib.md5(b"%d" % n).hexdigest() for n in range(count)]


def bucket_of(keys, order, page):
    if order == "by name":  # Such a server is a file system, which has no twins.
        keys = {k for k in keys if not any(other.startswith(f"{k}/") for other in keys)}
    return MemoryBucket(keys=keys, page=page, order=order)


def children(bucket, keys=KeyRange(), on_missed=pytest.fail):  # noqa: B008
    with bucket.client() as client:
        folder = list_folder(client, "", keys)
        if folder.rest is None:
            return in_order(folder)
        return [child for _, some in Windows(client, folder, on_missed) for child in some]


def at_once(bucket):
    whole = MemoryBucket(keys=bucket.objects, page=10**6)
    whole.lists_in_order = False
    return children(whole)


@given(KEYS, SERVERS, st.integers(1, 7))
def test_a_streamed_folder_has_the_entries_and_the_order_of_a_held_one(keys, order, page):
    bucket = bucket_of(keys, order, page)
    assert children(bucket) == at_once(bucket)


@given(KEYS, SERVERS, st.integers(1, 7), st.data())
def test_a_range_has_all_its_entries_under_their_right_names(keys, order, page, data):
    bucket = bucket_of(keys, order, page)
    part = KeyRange(*sorted(data.draw(st.sampled_from(sorted(keys))) for _ in range(2)))

    def within(entries):
        return [c for c in entries if (part.has(c.part) if c.item else part.touches(f"{c.part}/"))]

    assert within(children(bucket, part)) == within(at_once(bucket))


@given(KEYS, SERVERS, st.integers(1, 7), st.integers(0, 200))
def test_a_listing_that_restarts_has_everything_from_that_name_on(keys, order, page, position):
    bucket, taken = bucket_of(keys, order, page), []
    whole = at_once(bucket)
    start = whole[position % len(whole)].name
    with bucket.client() as client:
        windows = Windows(client, list_folder(client, ""), pytest.fail)
        for _, some in windows:
            taken += some
            if taken and taken[-1].name >= start:
                break
    again = children(bucket, KeyRange(windows.restart_key(start)))
    assert [c for c in again if c.name >= start] == [c for c in whole if c.name >= start]


@given(KEYS, SERVERS, st.integers(1, 7), st.data())
def test_look_ups_in_a_target_are_right_in_any_range(keys, order, page, data):
    bucket = bucket_of(keys, order, page)
    part = KeyRange(*sorted(data.draw(st.sampled_from(sorted(keys))).split("/")[0] for _ in "ab"))
    with bucket.client() as client:
        listed = ListedFolder(client, list_folder(client, "", part), part)
        for _, name, item in at_once(bucket):
            assert listed.file(name) == item if item else listed.parent_of(name)
            assert listed.file(f"{name}?") is listed.parent_of(f"{name}?") is None


@pytest.mark.parametrize("keys", [hashes(20_000), [f"img-{n:07d}.jpg" for n in range(20_000)]])
def test_a_flat_folder_is_listed_in_segments_for_few_more_requests(keys):
    bucket, starts = MemoryBucket(keys=keys, page=100), []
    list_items = bucket.list_items

    def noting(prefix, cursor, *, deep):
        starts.extend([cursor] * isinstance(cursor, After))
        return list_items(prefix, cursor, deep=deep)

    bucket.list_items = noting
    assert [child.part for child in children(bucket)] == sorted(keys)
    assert len(starts) > 15 and bucket.requests.total() < 200 * 1.35


@pytest.mark.parametrize("starts", ["ignored", "refused"])
def test_a_server_that_cannot_start_at_a_key_is_listed_page_by_page(starts):
    bucket = MemoryBucket(keys=hashes(2000), page=20)
    bucket.starts = starts
    assert [child.part for child in children(bucket)] == sorted(bucket.objects)
    assert bucket.requests.total() < 200


def test_a_server_that_starts_too_late_loses_nothing():
    bucket = MemoryBucket(keys=hashes(2000), page=20)
    list_items = bucket.list_items

    def skipping(prefix, cursor, *, deep):
        page = list_items(prefix, cursor, deep=deep)
        return list_items(prefix, page.next, deep=deep) if isinstance(cursor, After) else page

    bucket.list_items = skipping
    assert [child.part for child in children(bucket)] == sorted(bucket.objects)


def test_keys_that_come_and_go_do_not_disturb_those_that_stay():
    chance, stable = random.Random(1), hashes(3000)
    bucket = MemoryBucket(keys=stable, page=25)

    def churn(verb, key):
        bucket.delete([key for key in bucket.objects.copy() if "-" in key] * (verb == "list"))
        bucket.put(*(f"{key}-" for key in chance.sample(stable, 300 * (verb == "list"))))

    bucket.before, bucket.connections = churn, 1
    assert [c.part for c in children(bucket) if "-" not in c.part] == sorted(stable)


def test_a_server_without_order_is_held_whole():
    bucket = MemoryBucket(keys=hashes(500), page=20, order="by hash")
    assert [child.part for child in children(bucket, KeyRange("4", "8"))] == sorted(bucket.objects)


def test_disorder_that_shows_only_late_is_an_error():
    bucket = MemoryBucket(keys=[f"{n:03d}" for n in range(100)])
    bucket.order = lambda key: "095a" if key == "030" else key
    with pytest.raises(StoreError, match="in order") as raised:
        children(bucket)
    assert "unordered-listings" in raised.value.hint


def test_a_denied_folder_that_a_range_skips_is_not_taken_for_absent():
    bucket = MemoryBucket(keys=[*"abcdefgh", "img/a", *(f"img-{n:03d}" for n in range(50))])
    bucket.order = ORDERS["by name"]

    def deny(verb, key):
        if key.startswith("img/"):
            raise DeniedError("cannot list it: access denied")

    bucket.before = deny
    assert "img" in [child.part for child in children(bucket, KeyRange("img-030", None))]


def test_a_folder_that_appears_behind_the_listing_is_reported():
    bucket, missed = MemoryBucket(keys=[f"img-{n:03d}" for n in range(300)]), []
    peek = bucket.peek
    bucket.peek = lambda start: (peek(start), bucket.put("img/new"))[0]
    bucket.starts = "refused"
    assert len(children(bucket, on_missed=missed.append)) == 300 and missed == ["img/"]


@pytest.mark.parametrize("cursors", [lambda: "same", lambda: random.random()])
def test_pages_that_do_not_advance_end(cursors):
    bucket = MemoryBucket(keys="abc")
    page = bucket.list_items("", None, deep=False).items
    bucket.list_items = lambda *_, **__: Listing(page, cursors())
    with bucket.client() as client, pytest.raises(StoreError, match="do not advance"):
        list(all_items(client, ""))


SHAPES = {
    "hashes": hashes(60_000),
    "counter": [f"logs/app/event-{n:012d}.json" for n in range(60_000)],
    "days": [f"2026-{n % 12:02d}-{n % 29:02d}/{key}" for n, key in enumerate(hashes(60_000))],
    "one giant": [f"t{n % 50 if n % 10 == 0 else 37:02d}/{n:07d}" for n in range(60_000)],
    "long tail": [f"user{int(1000 ** random.Random(n).random())}/{n}" for n in range(60_000)],
    "not ASCII": [f"{chr(0x4E00 + n % 40)}{chr(0x4E00 + n % 41)}{n}" for n in range(60_000)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_ranges_are_balanced_from_a_part_of_the_listing(shape):
    keys = sorted(SHAPES[shape])
    bucket = MemoryBucket(keys=keys, page=10)
    with bucket.client() as client:
        cuts = cut_into_ranges(client, 12, KeyExclusions(KeyRules()))
    bounds = [0, *(bisect_left(keys, cut) for cut in cuts), len(keys)]
    assert max(b - a for a, b in pairwise(bounds)) < 2 * len(keys) / 12
    assert len(cuts) == 11 and bucket.requests.total() < len(keys) / 10 / 4
