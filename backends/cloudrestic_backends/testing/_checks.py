"""Holds the checks of the conformance suite, which run with pytest or without it."""

import hashlib
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

from cloudrestic_backends.base import MultipartStore, Store
from cloudrestic_backends.errors import ConflictError, DeniedError, NotFoundError, StoreError
from cloudrestic_backends.wrappers.reliable import ReliableStore

SIZES = (0, 1, 100_000, 9 << 20)
"""The sizes for the one check that takes a size."""


def expect_bytes(found: bytes, wanted: bytes) -> None:
    """Compare data. After a plain `assert`, pytest can take minutes to show the difference."""
    if found != wanted:
        raise AssertionError(f"the {len(found):,} bytes read are not the {len(wanted):,} expected")


def save(store: Store, folder: str, data: bytes) -> str:
    """Store `data` in `folder` under the key that a repository would use, and return the key.

    Some stores accept no other keys.
    """
    digest = hashlib.sha256(data)
    name = digest.hexdigest()
    key = f"data/{name[:2]}/{name}" if folder == "data" else f"{folder}/{name}"
    store.put(key, data, sha256=digest.digest())
    return key


def sizes(store: Store, prefix: str = "") -> dict[str, int]:
    """Return the size of each object below `prefix`, by key."""
    return {info.key: info.size for info in store.list(prefix)}


def prepare(store: Store) -> None:
    for _ in range(2):
        store.create(["keys", "locks", "snapshots", "index", "data"])


@contextmanager
def _raising(kind: type[StoreError]) -> Iterator[None]:
    try:
        yield
    except kind:
        return
    raise AssertionError(f"the store did not raise {kind.__name__}")


class StoreChecks:
    """The checks that every store must pass. Each takes a new, empty store after `prepare`."""

    def test_an_object_comes_back_as_it_was_put(self, store: Store, size: int) -> None:
        """Check that an object can be read whole and in ranges, described and listed."""
        data = random.Random(size).randbytes(size)
        key = save(store, "data", data)
        expect_bytes(store.get(key), data)
        expect_bytes(store.get(key, 0, 1 << 32), data)
        expect_bytes(store.get(key, size // 3, size // 2), data[size // 3 :][: size // 2])
        assert (store.stat(key).key, store.stat(key).size) == (key, size)
        assert sizes(store) == {key: size}

    def test_the_time_of_a_write_is_right_or_unknown(self, store: Store) -> None:
        """Check that `modified_ns` is 0 or within ten minutes of this machine's clock."""
        modified_ns = store.stat(save(store, "locks", b"lock")).modified_ns
        assert modified_ns == 0 or abs(modified_ns - time.time_ns()) < 600e9

    def test_a_range_is_short_only_where_the_object_ends(self, store: Store) -> None:
        """Check ranges that lie inside an object, cross its end, or start after it."""
        key = save(store, "index", b"0123456789")
        expected = {(0, 1): b"0", (2, 3): b"234", (8, 5): b"89", (4, None): b"456789"}
        expected |= dict.fromkeys([(10, 1), (99, 1), (3, 0)], b"")
        assert {span: store.get(key, *span) for span in expected} == expected

    def test_a_missing_object_is_not_found_but_can_be_deleted(self, store: Store) -> None:
        """Check that reading a missing object raises `NotFoundError` and deleting it succeeds."""
        key, other = save(store, "locks", b"1"), save(store, "locks", b"2")
        store.delete([key])
        store.delete([key])
        store.delete([key, other])
        store.delete([])
        for missing in (key, "config", "data/00/" + "0" * 64):
            with _raising(NotFoundError):
                store.get(missing)
            with _raising(NotFoundError):
                store.get(missing, 5, 5)
            with _raising(NotFoundError):
                store.stat(missing)
        assert sizes(store) == {}

    def test_a_write_can_be_repeated(self, store: Store) -> None:
        """Check that a repeated write succeeds or is denied, and leaves the object intact."""
        key = save(store, "snapshots", b"again")
        with suppress(DeniedError):
            save(store, "snapshots", b"again")
        assert (store.get(key), sizes(store)) == (b"again", {key: 5})

    def test_creating_only_if_absent_keeps_what_is_there(self, store: Store) -> None:
        """Check that `if_absent` raises `ConflictError` and keeps the existing object."""
        store.put("config", b"first", if_absent=True)
        with _raising(ConflictError):
            store.put("config", b"second", if_absent=True)
        assert (store.get("config"), sizes(store)) == (b"first", {"config": 5})

    def test_a_listing_keeps_to_its_prefix(self, store: Store) -> None:
        """Check that a listing has the objects below its prefix and no others."""
        key, pack = save(store, "keys", b"key"), save(store, "data", b"pack")
        assert sizes(store, "keys/") == {key: 3}
        assert sizes(store, "data/") == sizes(store, pack[: len("data/00/")]) == {pack: 4}
        assert sizes(store, "key/") == sizes(store, "index/") == {}

    def test_keys_of_any_spelling_work_or_are_known_not_to(self, store: Store) -> None:
        """Check keys with special characters, unless `takes_any_key` is false."""
        keys = {"cloudrestic/a b+c%2F#?é/x": 1, "keysmith": 1} if store.takes_any_key else {}
        for key in keys:
            store.put(key, b"1")
            store.put(key, b"2")
            assert store.get(key) == b"2"
        assert (sizes(store), sizes(store, "keys/")) == (keys, {})
        with _raising(NotFoundError):
            store.get("no/such/place")

    def test_more_than_a_page_is_written_by_threads_listed_and_deleted(self, store: Store) -> None:
        """Check that 1,001 objects can be written concurrently, listed and deleted."""
        with ThreadPoolExecutor(store.connections) as pool:
            keys = list(pool.map(lambda n: save(store, "index", b"%d" % n), range(1001)))
        assert sorted(info.key for info in ReliableStore(store).list("index/")) == sorted(keys)
        store.delete(keys)
        assert sizes(store) == {}

    def test_a_large_object_leaves_no_parts_behind(self, store: Store) -> None:
        """Check that neither an aborted nor a completed multipart upload leaves parts."""
        if isinstance(store, MultipartStore):
            store.multipart_threshold = store.part_size = 5 << 20
            abandoned = store.begin_upload("data/00/" + "0" * 64)
            abandoned.put_part(1, b"part")
            abandoned.abort()
            assert list(store.unfinished_uploads("data/")) == []
        data = random.Random(0).randbytes(11 << 20)
        key = save(ReliableStore(store), "data", data)
        assert sizes(store) == {key: len(data)}
        expect_bytes(store.get(key), data)


def each_check() -> Iterator[tuple[str, Callable[[Store], None]]]:
    """Yield the summary of each check, and a function that runs it on a real service."""

    def run(check: Callable[..., None], arguments: tuple[int, ...], store: Store) -> None:
        # A real service fails now and then. But the retries would hide a store's multipart methods.
        if check is not StoreChecks.test_a_large_object_leaves_no_parts_behind:
            store = ReliableStore(store)
        prepare(store)
        check(StoreChecks(), store, *arguments)

    for name, check in vars(StoreChecks).items():
        summary = name.removeprefix("test_").replace("_", " ")
        if check is StoreChecks.test_an_object_comes_back_as_it_was_put:
            yield from ((f"{summary} ({n:,} bytes)", partial(run, check, (n,))) for n in SIZES)
        elif name.startswith("test_"):
            yield summary, partial(run, check, ())
