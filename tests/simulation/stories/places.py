"""Simulated sources and targets: buckets and directories that record their own history."""

import hashlib
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from cloudrestic.runtime.clock import SECOND
from cloudrestic_backends import ArchivedError, DeniedError, NoBucketError, NotFoundError, Upload
from cloudrestic_backends.attributes import CLASS, NO_TAGS, SERVICE, STANDARD, TAGS, without
from cloudrestic_backends.base import Place
from cloudrestic_backends.bucket import After, ChangedError, Item, Listing, WritableBucket, Written
from cloudrestic_backends.history import HistoryPage, ObjectVersion, VersionedBucket
from tests.simulation.kernel import EPOCH

_PAGE = 4
MTIME = 1_700_000_000 * SECOND


class Holdings:
    """A set of keys, with the history of each key's content."""

    def __init__(self, world):
        self.world = world
        self.history = defaultdict(list)
        self.forbidden = set()
        self.misspells = False
        """Whether names with a space are listed in a form in which they cannot be read."""

    def now(self):
        return {key: past[-1][1] for key, past in self.history.items() if past[-1][1] is not None}

    def note(self, key, content):
        self.history[key].append((self.world.kernel.now, content))

    def versions(self, key, start, end):
        """Return every content that the key had in the period. None means that it was absent."""
        past = self.history.get(key, [])
        before = [content for time, content in past if time < start][-1:] or [None]
        return before + [content for time, content in past if start <= time <= end]

    def lasting(self, start, end):
        return {key for key in self.history if None not in self.versions(key, start, end)}

    def sync(self):
        """Record the changes that a restore has made."""


class ModelBucket(Holdings):
    is_bucket = True

    def __init__(self, world, name):
        super().__init__(world)
        self.url = f"s3://{name}"
        self.items = {}
        self.tags, self.classes = Holdings(world), Holdings(world)
        self.retagged = {}
        """When someone else last changed each key's tags."""
        self.past = []
        """Every version and delete marker with its content, oldest first. Its ID is its place."""
        self.archived = set()
        self.uploads = {}
        self.lie_rate = 0.0
        self.astray = set()
        """The processes whose endpoint has no such bucket."""
        self.on_change = lambda key: None

    @property
    def is_missing(self):
        return self.world.kernel.process in self.astray

    def put(self, key, content, attributes=None):
        modified_ns = int(EPOCH + self.world.kernel.now) * SECOND
        version = hashlib.md5(content).hexdigest()
        described = {SERVICE: "s3", CLASS: STANDARD, TAGS: NO_TAGS, **(attributes or {})}
        self.items[key] = Item(key, len(content), modified_ns, version, {})
        self._note_version(self.items[key], content)
        self.archived.discard(key)
        self.note(key, content)
        self.amend(key, described)
        return Written(version, modified_ns)

    def amend(self, key, attributes):
        """Change attributes in place, as tagging and lifecycle rules do."""
        if key not in self.items:
            raise NotFoundError("cannot change it: not found")
        described = self.items[key].attributes
        described |= attributes
        self.tags.note(key, described[TAGS])
        self.classes.note(key, described[CLASS])
        self.on_change(key)

    def remove(self, key):
        if self.items.pop(key, None):
            self._note_version(Item(key, 0, int(EPOCH + self.world.kernel.now) * SECOND), None)
            self.archived.discard(key)
            for holdings in (self, self.tags, self.classes):
                holdings.note(key, None)
            self.on_change(key)

    def at(self, moment_ns):
        """Return the content that each key had at the end of that second."""
        state = {item.key: content for item, content in self.past if item.modified_ns <= moment_ns}
        return {key: content for key, content in state.items() if content is not None}

    def _note_version(self, item, content):
        self.past.append((replace(item, revision=str(len(self.past))), content))


class Connection(WritableBucket, VersionedBucket):
    """A bucket that behaves like S3: listings lack attributes, and a failed HEAD gives no cause."""

    service = "s3"
    has_tags = True
    connections = 3
    part_size = 250

    def __init__(self, bucket, prefix):
        self._bucket, self._prefix = bucket, prefix
        self.lists_in_order = bucket.world.lists_in_order
        self.url = f"{bucket.url}/{prefix}".removesuffix("/")
        self.place = Place("simulated", bucket.url.removeprefix("s3://"), prefix)

    def list_items(self, prefix, cursor, *, deep):
        def effect():
            is_first = isinstance(cursor, After) or (prefix.endswith("/") and cursor is None)
            if is_first and self._lies():
                return Listing([], None)
            last = cursor.key if isinstance(cursor, After) else cursor or ""
            rest = [item for item in self._listed(prefix, deep) if item.key > last]
            return Listing(rest[:_PAGE], rest[_PAGE - 1].key if rest[_PAGE:] else None)

        return self._send("list", prefix, effect)

    def peek(self, start):
        return self._send("peek", start, lambda: self._listed(start, False)[:_PAGE])

    def describe(self, key):
        return self._send("head", key, lambda: _as_in_headers(self._find(key)))

    def describe_again(self, item):
        return self._send(
            "head", item.key, lambda: _as_in_headers(self._find(item.key, item.revision))
        )

    def tags_of(self, item):
        def effect():
            return {TAGS: self._find(item.key, item.revision, may_lie=False).attributes[TAGS]}

        return self._send("tags", item.key, effect)

    def amend(self, key, attributes):
        self._send("retag", key, lambda: self._bucket.amend(key, attributes))

    def has_versioning(self):
        return True

    def version_lifetime(self):
        return None

    def list_history(self, prefix, cursor, *, deep):
        def effect():
            rest = [pair for pair in self._history(prefix, deep) if not cursor or pair[0] > cursor]
            page = [entry for _, entry in rest[:_PAGE]]
            versions = [entry for entry in page if isinstance(entry, ObjectVersion)]
            versions.sort(key=lambda version: version.is_deletion)  # The SDK gives two lists.
            folders = [entry for entry in page if isinstance(entry, str)]
            last = rest[_PAGE - 1][0] if rest[_PAGE:] else None
            return HistoryPage(versions, folders, last, last and last[0])

        return self._send("versions", prefix, effect)

    def revisions_before(self, item, count):
        older = self._bucket.past[: int(item.revision)][::-1]
        found = [each.revision for each, _ in older if each.key == item.key][:count]
        return self._send("versions", item.key, lambda: found)

    def read(self, item, offset, length):
        def effect():
            found = _as_in_headers(self._find(item.key, item.revision))
            if item.revision:
                content = self._bucket.past[int(item.revision)][1]
                return content[offset : offset + length], found.attributes
            if self._prefix + item.key in self._bucket.archived:
                raise ArchivedError("cannot read it: it is archived")
            if found.version != item.version:
                raise ChangedError("cannot read it: it has changed")
            content = self._bucket.history[self._prefix + item.key][-1][1]
            return content[offset : offset + length], found.attributes

        return self._send("get", item.key, effect)

    def write(self, key, data, attributes):
        return self._send("put", key, lambda: self._bucket.put(key, data, attributes))

    def begin_parts(self, key, attributes):
        self._bucket.uploads[id := f"{key} {self._bucket.world.kernel.now}"] = {}
        return self._send("begin", key, lambda: id)

    def parts_of(self, key, id, size, attributes):
        return _Parts(self, self._bucket, key, id, attributes)

    def delete(self, keys):
        self._send("delete", " ".join(keys), lambda: list(map(self._bucket.remove, keys)))

    def close(self):
        pass

    def _lies(self):
        return self._bucket.world.chance.random() < self._bucket.lie_rate

    def _history(self, prefix, deep):
        """Return the folders and versions in the order of a listing, each with its position."""
        found, latest = {}, {item.key: item.revision for item, _ in self._bucket.past}
        for item, content in (pair for pair in self._bucket.past if pair[0].key.startswith(prefix)):
            part, slash, _ = item.key.removeprefix(prefix).partition("/")
            if slash and not deep:
                found[prefix + part + slash, 0] = prefix + part + slash
            else:
                storage_class = item.attributes[CLASS] if item.attributes else ""
                listed = replace(item, attributes=None, storage_class=storage_class)
                facts = item.modified_ns, content is None, latest[item.key] == item.revision
                found[item.key, -int(item.revision)] = ObjectVersion(listed, *facts)
        return sorted(found.items(), key=lambda pair: pair[0])

    def _find(self, key, revision="", *, may_lie=True):
        bucket, whole = self._bucket, self._prefix + key
        if whole in bucket.forbidden and not bucket.is_missing:
            raise DeniedError("cannot read it: it is forbidden")
        if revision:
            return bucket.past[int(revision)][0]
        if whole not in bucket.items or bucket.is_missing or (may_lie and self._lies()):
            raise NotFoundError("cannot read it: not found")
        return replace(bucket.items[whole], key=key, may_be_archived=whole in bucket.archived)

    def _listed(self, prefix, deep):
        bucket, start = self._bucket, self._prefix + prefix
        if bucket.is_missing:
            raise NoBucketError("cannot list it: there is no such bucket")
        found = {}
        for whole, item in bucket.items.items():
            if whole.startswith(start):
                part, slash, _ = whole.removeprefix(start).partition("/")
                key = whole.removeprefix(self._prefix) if deep else prefix + part + slash
                key = quote(key) if bucket.misspells else key
                facts = item.size, item.modified_ns, item.version, None, whole in bucket.archived
                is_own = deep or not slash
                found[key] = (
                    Item(key, *facts, storage_class=item.attributes[CLASS]) if is_own else Item(key)
                )
        return [found[key] for key in sorted(found) if key.startswith(prefix)]

    def _send(self, verb, key, effect):
        world = self._bucket.world
        world.pause()
        try:
            return effect()
        finally:
            world.log(f"pid {world.kernel.process.pid}", f"{verb} {self.url}/{key}")
            world.tally["bucket requests"] += 1
            world.pause()


def _as_in_headers(item):
    """Return the item as a GET or a HEAD shows it, which says only whether there are tags."""
    return replace(
        item, attributes=without(item.attributes, [TAGS] * (item.attributes[TAGS] != NO_TAGS))
    )


class _Parts(Upload):
    def __init__(self, connection, bucket, key, id, attributes):
        self._send, self._bucket = connection._send, bucket
        self._key, self._id, self._attributes = key, id, attributes

    def put_part(self, number, data):
        self._send("part", self._key, lambda: self._parts().update({str(number): bytes(data)}))
        return str(number)

    def complete(self, receipts):
        def effect():
            content = b"".join(self._parts()[receipt] for receipt in receipts)
            del self._bucket.uploads[self._id]
            self.version = self._bucket.put(self._key, content, self._attributes).version

        self._send("complete", self._key, effect)

    def abort(self):
        self._send("abort", self._key, lambda: self._bucket.uploads.pop(self._id, None))

    def _parts(self):
        if self._id not in self._bucket.uploads:
            raise NotFoundError("cannot write it: the upload is gone")
        return self._bucket.uploads[self._id]


class ModelDisk(Holdings):
    """A real directory. Every file has one mtime, so only a ctime shows that it was changed."""

    is_bucket = False

    def __init__(self, world, path):
        super().__init__(world)
        self.url = str(path)
        self._root = Path(path)
        self._root.mkdir()

    def key_of(self, path):
        return os.path.relpath(os.fsdecode(path), self.url)

    def put(self, key, content):
        path = self._root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        before = path.stat().st_ctime_ns if path.exists() else None
        if self.world.is_backing_up:  # No backup program can help a file that is torn as it reads.
            (draft := self._root.with_name("draft")).write_bytes(content)
            draft.rename(path)
        else:
            path.write_bytes(content)
        os.utime(path, ns=(MTIME, MTIME))
        while path.stat().st_ctime_ns == before:  # Simulated hours pass within one real tick.
            os.utime(path, ns=(MTIME, MTIME))
        self.note(key, content)

    def remove(self, key):
        (self._root / key).unlink(missing_ok=True)
        self.note(key, None)

    def sync(self):
        paths = (p for p in self._root.rglob("*") if p.is_file() and p.suffix != ".partial")
        real, known = {self.key_of(path): path.read_bytes() for path in paths}, self.now()
        for key in sorted(real.keys() | known.keys()):
            if real.get(key) != known.get(key):
                self.note(key, real.get(key))
