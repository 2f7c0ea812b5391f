"""A bucket in memory with small pages, which lists in the ways that real servers do."""

import hashlib
from bisect import bisect_left
from collections import Counter

import pytest

from cloudrestic.files.bucket import listing
from cloudrestic.files.bucket.client import BucketClient
from cloudrestic.format import shards
from cloudrestic.runtime.job import Job
from cloudrestic_backends import NotFoundError, StoreError
from cloudrestic_backends.attributes import CLASS, SERVICE, STANDARD
from cloudrestic_backends.base import Place
from cloudrestic_backends.bucket import After, ChangedError, Item, Listing, WritableBucket, Written
from cloudrestic_backends.wrappers.retry import Retry

ORDERS = {
    "by key": lambda key: key,
    "by name": lambda key: key.removesuffix("/"),
    "by hash": lambda key: hashlib.md5(key.encode()).hexdigest(),
}


class MemoryBucket(WritableBucket):
    service = "s3"
    connections = 4
    part_size = 1 << 20
    lists_in_order = True

    def __init__(self, name="memory", keys=(), page=5, order="by key"):
        self.url, self.place = f"s3://{name}", Place("memory", name, "")
        self.page, self.order = page, ORDERS[order]
        self.starts = "obeyed"
        """What it does with a key to start after: "obeyed", "ignored" or "refused"."""
        self.objects, self.requests, self._sorted = {}, Counter(), None
        self.before = lambda verb, key: None
        self.put(*keys)

    def put(self, *keys, content=None):
        for key in keys:
            data = b"" if key.endswith("/") and content is None else content or key.encode()
            item = Item(key, len(data), 10**18, hashlib.md5(data).hexdigest())
            self.objects[key], self._sorted = (item, data), None

    def data(self):
        return {key: data for key, (_, data) in self.objects.items()}

    def client(self):
        return BucketClient(self, Retry(), 0, Job())

    def list_items(self, prefix, cursor, *, deep):
        self._note("list", prefix)
        if isinstance(cursor, After):
            if self.starts == "refused":
                raise StoreError("cannot list it: not implemented")
            cursor = self.order(cursor.key) if self.starts == "obeyed" else None
        keys = self._keys(prefix, cursor, deep)
        found = [
            self.objects[k][0] if k in self.objects and is_own else Item(k) for k, is_own in keys
        ]
        page = found[: self.page]
        folders_last = sorted(page, key=lambda item: not item.version)
        return Listing(folders_last, self.order(page[-1].key) if found[self.page :] else None)

    def peek(self, start):
        self._note("peek", start)
        keys = sorted(self._keys(start, None, False, everything=True))[:3]
        return [self.objects[key][0] if is_own else Item(key) for key, is_own in keys]

    def describe(self, key):
        self._note("head", key)
        item = self._find(key)[0]
        return Item(key, item.size, item.modified_ns, item.version, _ATTRIBUTES)

    def read(self, item, offset, length):
        self._note("get", item.key)
        found, data = self._find(item.key)
        if found.version != item.version:
            raise ChangedError("cannot read it: it has changed")
        return data[offset : offset + length], _ATTRIBUTES

    def write(self, key, data, attributes):
        self._note("put", key)
        self.put(key, content=bytes(data) or None)
        return Written(self.objects[key][0].version, 10**18)

    def delete(self, keys):
        for key in keys:
            self._note("delete", key)
            self.objects.pop(key, None)
            self._sorted = None

    def begin_parts(self, key, attributes):
        raise NotImplementedError

    def parts_of(self, key, id, size, attributes):
        raise NotImplementedError

    def amend(self, key, attributes):
        raise NotImplementedError

    def close(self):
        pass

    def _keys(self, prefix, after, deep, everything=False):
        """Return the keys and folders in the server's order, each with whether it is an object."""
        keys = self._sorted = self._sorted or sorted(self.objects.copy())
        is_quick = self.order is ORDERS["by key"] and not everything
        found = {}
        for at in range(
            bisect_left(keys, max(prefix, after or "") if is_quick else prefix), len(keys)
        ):
            if not keys[at].startswith(prefix) or (is_quick and len(found) > self.page):
                break
            part, slash, _ = keys[at][len(prefix) :].partition("/")
            key = keys[at] if deep else prefix + part + slash
            if after is None or self.order(key) > after:
                found[key] = deep or not slash
        return sorted(found.items(), key=lambda pair: self.order(pair[0]))

    def _find(self, key):
        if key not in self.objects:
            raise NotFoundError("cannot read it: not found")
        return self.objects[key]

    def _note(self, verb, key):
        self.before(verb, key)
        self.requests[verb] += 1


_ATTRIBUTES = {SERVICE: "s3", CLASS: STANDARD}


@pytest.fixture
def memory_bucket(monkeypatch):
    """Return a function that makes a bucket, which the library then opens by its URL."""
    made = {}

    def make(*arguments, **options):
        bucket = MemoryBucket(*arguments, **options)
        return made.setdefault(bucket.url, bucket)

    monkeypatch.setattr("cloudrestic.operations.buckets.open_bucket", lambda url, *_: made[url])
    return make


def shrink_folders(patch=setattr):
    patch(shards, "THRESHOLD", 20)
    patch(shards, "FAN_OUT", 4)
    patch(listing, "_MOST_HELD", 12)


@pytest.fixture
def small_shards(monkeypatch):
    """Make a folder of a few dozen entries huge."""
    shrink_folders(monkeypatch.setattr)
