"""What every store promises."""

import hashlib
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from cloudrestic_backends import ConflictError, LocationError, NotFoundError, open_store, register
from cloudrestic_backends.memory import MemoryStore
from cloudrestic_backends.reliable import ReliableStore


@pytest.fixture(params=["local", "memory", "s3"])
def store(request, tmp_path):
    urls = {"local": str(tmp_path / "store"), "memory": f"memory:{uuid.uuid4()}"}
    with open_store(urls.get(request.param) or request.getfixturevalue("s3_url")) as opened:
        yield opened


@pytest.mark.parametrize("data", [b"", b"x", bytes(range(256)) * 5000], ids=len)
def test_an_object_comes_back_as_it_was_put(store, data):
    store.put("a/b c+é", data, sha256=hashlib.sha256(data).digest())
    assert store.get("a/b c+é") == store.get("a/b c+é", 0, 1 << 32) == data
    info = store.stat("a/b c+é")
    assert (info.key, info.size) == ("a/b c+é", len(data))
    assert abs(info.modified_ns - time.time_ns()) < 600e9
    assert [(i.key, i.size) for i in store.list()] == [("a/b c+é", len(data))]


def test_a_range_is_short_only_where_the_object_ends(store):
    store.put("k", b"0123456789")
    ranges = [(2, 3), (8, 5), (10, 1), (99, 1), (4, None), (3, 0)]
    assert [store.get("k", *r) for r in ranges] == [b"234", b"89", b"", b"", b"456789", b""]


def test_a_missing_object_is_not_found_but_can_be_deleted(store):
    store.delete(["nothing"])
    store.delete(["nothing", "here"])
    for request in (store.get, store.stat):
        with pytest.raises(NotFoundError):
            request("nothing")
    assert list(store.list("nothing/")) == []


def test_put_replaces_unless_told_not_to(store):
    store.put("k", b"one", if_absent=True)
    version = store.stat("k").version
    with pytest.raises(ConflictError):
        store.put("k", b"two", if_absent=True)
    assert store.get("k") == b"one"
    store.put("k", b"six")
    assert store.get("k") == b"six"
    assert store.stat("k").version != version
    assert [info.key for info in store.list()] == ["k"]


def test_a_listing_keeps_to_its_prefix(store):
    for key in ("key/1", "keys/2", "keys/deep/3", "keysmith"):
        store.put(key, b"x")
    assert sorted(info.key for info in store.list("keys/")) == ["keys/2", "keys/deep/3"]


def test_more_than_a_page_of_objects_is_listed_and_deleted(store):
    keys = [f"many/{number}" for number in range(1001)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: store.put(key, b"x"), keys))
    assert sorted(info.key for info in ReliableStore(store).list("many/")) == sorted(keys)
    store.delete(keys)
    assert list(store.list("many/")) == []


def test_a_registered_store_gets_only_its_own_options():
    seen = []
    register("custom", lambda location: seen.append(location) or MemoryStore(location))
    open_store("custom:secret", {"custom.connections": "3", "s3.region": "x"})
    assert (seen[0].address, seen[0].options) == ("secret", {"connections": "3"})
    assert "secret" not in repr(seen[0])


@pytest.mark.parametrize(
    ("url", "options", "complaint"),
    [
        ("nonsense:user:secret@host", {}, "no store for locations that start with nonsense:"),
        ("memory:x", {"memory.colour": "red"}, "memory.colour is not known"),
        ("memory:x", {"connections": "2"}, "names no store"),
        ("memory:x", {"memory.connections": "0"}, "cannot be '0'"),
        ("s3://bucket", {"s3.part-size": "1M"}, "cannot be '1M'"),
        ("s3://bucket", {"s3.list-objects-v1": "perhaps"}, "cannot be 'perhaps'"),
        ("s3://bucket", {"s3.profile": "nobody"}, "nobody"),
        ("~/repo", {}, "the shell has not expanded"),
    ],
)
def test_a_bad_location_is_explained(url, options, complaint):
    with pytest.raises(LocationError, match=complaint) as raised:
        open_store(url, options)
    assert raised.value.hint
    assert "secret" not in str(raised.value)
