"""Check snapshots and restores against the recorded history of the source and the target."""

from typing import NamedTuple
from urllib.parse import quote

from cloudrestic.files.bucket.nodes import attributes_of, has_marker, part_of
from cloudrestic.format.coverage import GapList, coverage_in
from cloudrestic.format.ids import BlobType
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.tree import decode_tree
from cloudrestic_backends.attributes import CLASS, TAGS

PATTERNS = "*.tmp", "/secret", "!keep"
LARGEST = 800


class Objects(dict):
    """The content of a snapshot's objects by key. `attributes` has the rest of each."""

    def __init__(self):
        super().__init__()
        self.attributes = {}


class Saved(NamedTuple):
    snapshot: Snapshot
    objects: Objects
    since: float
    """When the series of runs began on which it rests."""
    lacking: set[str]
    """The keys that existed throughout, and that it does not have."""


def objects_in(reader, snapshot, known):
    """Return a snapshot's verified content by key. `known` caches the blobs already read."""

    def load(type, id):
        if id not in known:
            known[id] = reader().load(type, id)
        return known[id]

    objects, stack = Objects(), [("", bytes.fromhex(snapshot.tree))]
    while stack:
        prefix, tree = stack.pop()
        for node in decode_tree(load(BlobType.TREE, tree)):
            if node.name.startswith(b"shard%key-"):
                stack.append((prefix, node.subtree))
                continue
            key = prefix + part_of(node)
            objects.attributes[key + "/" * (node.type == "dir")] = attributes_of(node)
            if node.type == "dir":
                stack.append((f"{key}/", node.subtree))
                objects |= {f"{key}/": b""} if has_marker(node) else {}
            else:
                objects[key] = b"".join(load(BlobType.DATA, id) for id in node.blob_ids())
    return objects


def is_excluded(world, key, versions):
    by_name = key.endswith(".tmp") or (key.startswith("secret/") and world.source.is_bucket)
    return world.excludes and (by_name or any(len(v or b"") > LARGEST for v in versions))


def judge_backup(world, saved, keys, start, succeeded):
    """Yield a snapshot's errors: in all keys for a full backup, or the keys of an update."""
    source, end = world.source, world.kernel.now
    unread = GapList(saved.snapshot.unread)
    for key in sorted(keys):
        versions, held = source.versions(key, start, end), saved.objects.get(key)
        is_admitted = not succeeded and unread.covers(f"/{key}".encode())
        if source.misspells and " " in key and not succeeded:
            continue  # The record has it as it was listed.
        if held is not None and all(is_excluded(world, key, [v]) for v in versions):
            yield f"it holds {key}, which is excluded"
        elif held is None and is_excluded(world, key, versions):
            continue
        elif held not in versions and not is_admitted:
            yield f"it {'lacks' if held is None else 'has a wrong version of'} {key}"


def judge_settings(world, objects, keys, start, knows_tags):
    """Yield each class, and if `knows_tags` each set of tags, that its object did not have."""
    source, end = world.source, world.kernel.now
    for key in sorted(objects.keys() & keys):
        recorded, tags = objects.attributes[key], source.tags.versions(key, start, end)
        if recorded.get(CLASS) not in source.classes.versions(key, start, end):
            yield f"it has a wrong class for {key}"
        if not knows_tags or None in tags:
            tags = [None, *source.tags.versions(key, 0, end)]
        if recorded.get(TAGS) not in tags:
            yield f"it has wrong tags for {key}"


def judge_past(world, snapshot, objects, moment_ns, succeeded):
    """Yield each key in which a snapshot of old versions differs from the bucket of that time."""
    then, unread = world.source.at(moment_ns), GapList(snapshot.unread)
    for key in sorted(then.keys() | objects.keys()):
        expected = None if is_excluded(world, key, [then.get(key)]) else then.get(key)
        if objects.get(key) != expected and (succeeded or not unread.covers(f"/{key}".encode())):
            yield f"{key} is not as it was"


def judge_restored_settings(saved, target, touched, since, not_kept):
    """Yield the objects with a wrong class, unless the summary counts them.

    If `since` is set, tags must be right too. Those that someone changed after that time are
    ignored, as a series of runs does not look twice.
    """
    wrong = {CLASS: [], TAGS: []}
    for key in sorted(saved.objects.keys() & target.items.keys() - touched):
        recorded, found = saved.objects.attributes[key], target.items[key].attributes
        checks_tags = since is not None and target.retagged.get(key, -1) < since
        for name in (CLASS, TAGS) if checks_tags else (CLASS,):
            if "service" in recorded and recorded.get(name, found[name]) != found[name]:
                wrong[name].append(key)
    for name, keys in wrong.items():
        if len(keys) > not_kept.get(name, 0):
            yield f"{keys} have the wrong {name}"


def judge_update(world, before, snapshot, objects):
    """Yield each key that an update dropped although the source still has it."""
    source, unread = world.source, GapList(snapshot.unread)
    for key in sorted(before.objects.keys() - objects.keys()):
        versions = source.versions(key, before.since, world.kernel.now)
        is_admitted = unread.covers(f"/{key}".encode()) or (source.misspells and " " in key)
        if not (None in versions or is_admitted or is_excluded(world, key, versions)):
            yield f"it has lost {key}"


def judge_result(world, saved, target, touched, deletes):
    """Yield a restore's errors. Keys that were `touched` during the last run are ignored."""
    there = target.now()
    coverage = coverage_in(saved.snapshot.document)
    gaps = GapList([*coverage.unread, *(coverage.excluded if target.is_bucket else ())])
    for key in sorted((there.keys() | saved.objects.keys()) - touched):
        if key.endswith("/") and not world.source.is_bucket:
            continue  # It stands for an empty directory.
        if key.endswith(".partial") and not target.is_bucket:
            continue  # A failed restore left it in the source, and the model does not see drafts.
        if key in saved.objects:
            if there.get(key) != saved.objects[key]:
                yield f"{key} differs from the snapshot"
        elif deletes and not any(gaps.covers(f"/{k}".encode()) for k in (key, quote(key))):
            is_unspoken = is_excluded(world, key, [there[key]]) or not coverage.is_exhaustive
            if not (target.is_bucket and is_unspoken):
                yield f"{key} is left, though the snapshot lacks it"


def judge_deletions(world, saved, target, deleted, deletes):
    for key in sorted(deleted):
        versions = world.source.versions(key, saved.since, world.kernel.now)
        is_spoken_for = not target.is_bucket and is_excluded(world, key, versions)
        is_listed_truly = not (world.source.misspells and " " in key and world.source.is_bucket)
        if not deletes or key in saved.objects:
            yield f"{key} was deleted"
        elif key in saved.lacking and is_listed_truly and not is_spoken_for:
            yield f"{key} was deleted, though the backup had left it out"
