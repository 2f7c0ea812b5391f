"""Patch the library to use simulated buckets, disk faults and time, with tiny size limits."""

import errno
import os
from types import SimpleNamespace
from unittest.mock import patch

from msgspec.structs import replace

import cloudrestic.operations.backup.bucket
import cloudrestic.operations.restore.bucket.run  # noqa: F401
from cloudrestic.files.disk import listing as disk_listing
from cloudrestic.files.disk import read_ahead
from cloudrestic.files.disk import source as disk_source
from cloudrestic.files.disk.source import DiskSource
from cloudrestic.format.ids import blob_id
from cloudrestic.operations.check import data
from tests.simulation.stories.places import MTIME, Connection

_CHUNK = 100
_SCALE = {
    "files.bucket.listing._MOST_HELD": 5,
    "files.bucket.reader.RANGE": _CHUNK,
    "files.bucket.source._LONGEST_RUN": 2,
    "format.shards.FAN_OUT": 3,
    "format.shards.THRESHOLD": 5,
    "operations.backup.archiver._ASSEMBLE_EVERY": 2,
    "operations.backup.archiver._MAX_QUEUED": 6,
    "operations.backup.contents.MIN_CHUNK": _CHUNK,
    "operations.backup.contents._BATCH_FILES": 3,
    "operations.backup.resumed_walk._CHECK_EVERY": 2,
    "operations.restore.bucket.run._COMPARED_TOGETHER": 4,
    "operations.restore.bucket.comparison.RANGE": _CHUNK,
    "operations.restore.disk.run.cpu_count": lambda: 2,
    "operations.restore.disk.queue.MAX_PIECES": 8,
    "operations.restore.disk.queue._COMPARED_TOGETHER": 2,
    "operations.restore.bucket.surplus._DELETED_AT_ONCE": 2,
    "operations.restore.bucket.uploader._BATCH_PARTS": 3,
    "repository.index.index_files.BLOBS_PER_FILE": 100,
    "repository.index.swap.BLOBS_PER_FILE": 100,
    "repository.packs.pack_writer.MAX_BLOBS_PER_PACK": 8,
    "repository.packs.pace._LEAST": 4 * _CHUNK,
    **dict.fromkeys(
        (
            f"{module}.POLL_SECONDS"
            for module in ("runtime.job", "runtime.workers", "files.bucket.client")
        ),
        2,
    ),
}


class _Chunker:
    def __init__(self, polynomial):
        pass

    def split(self, read_into):
        while count := read_into(buffer := memoryview(bytearray(_CHUNK))):
            yield bytes(buffer[:count])


def patches(world):
    clock = SimpleNamespace(monotonic=lambda: world.kernel.now)

    def open_bucket(url, options, transport, credentials):
        name, _, prefix = url.removeprefix("s3://").partition("/")
        return Connection(world.buckets[name], prefix and f"{prefix}/")

    def fault_of(repo, id, expected):
        world.pause(6)
        fault = read_pack(repo, id, expected)
        world.packs_read.add(id)
        return fault

    read_pack = data._fault_of
    replacements = _SCALE | {
        "files.bucket.client.ThreadPoolExecutor": world.threads.ThreadPoolExecutor,
        "files.bucket.client.wait": world.threads.wait,
        "format.limits.GAPS": world.most_gaps,
        "operations.backup.contents.Chunker": _Chunker,
        "operations.buckets.open_bucket": open_bucket,
        "operations.check.data._fault_of": fault_of,
        "operations.restore.disk.existing.blob_id": lambda blob: world.pause(2) or blob_id(blob),
        "repository.packs.pace.time": clock,
        "runtime.time_limit.time": clock,
    }
    named = [patch(f"cloudrestic.{name}", value) for name, value in replacements.items()]
    return named + _disk_patches(world)


def _disk_patches(world):
    describe, stat_files = DiskSource._node, disk_listing.stat_files
    open_file, list_names = disk_source._open_quietly, disk_listing.list_names

    def key_of(path):
        return world.source.key_of(path)

    def node(source, found):
        """Describe a file without the fields that would differ between replays."""
        ctime_ns = len(world.source.history.get(key_of(found.path), ()))
        real = describe(source, found)
        times = {"mtime_ns": MTIME, "atime_ns": MTIME, "ctime_ns": ctime_ns}
        owner = {"uid": 0, "gid": 0, "user": "", "group": ""}
        return replace(
            real, inode=1, device_id=0, xattrs=(), mode=real.mode | 0o777, **times | owner
        )

    def stat(paths, xattrs, *plain):
        """Take no file as plain, since a run would bypass the pauses and `node`."""
        world.pause()
        results = stat_files(paths, xattrs)
        is_lost = [world.source.misspells and " " in key_of(path) for path in paths]
        return [errno.ENOENT if lost else r for lost, r in zip(is_lost, results, strict=True)]

    def guarded(call):
        def attempt(path):
            world.pause()
            if key_of(path) in world.source.forbidden:
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            return call(path)

        return attempt

    def read(fd, buffers):
        world.pause()
        return readv(fd, buffers)

    readv = os.readv
    return [
        patch.object(DiskSource, "_node", node),
        patch.object(read_ahead, "_MOST_STARTED", 0),
        patch.object(DiskSource, "read_small", lambda source, files: [None] * len(files)),
        patch.object(disk_listing, "stat_files", stat),
        patch.object(disk_listing, "list_names", guarded(list_names)),
        patch.object(disk_source, "_open_quietly", guarded(open_file)),
        patch.object(os, "readv", read),
    ]
