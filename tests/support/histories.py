"""Build and inspect repositories with old snapshots, for the tests of commands that delete."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import ForgetOptions
from cloudrestic.format.checkpoint import decode_checkpoint
from cloudrestic.format.ids import BlobType
from cloudrestic.repository.index.index_files import load_index
from cloudrestic.repository.packs.blob_reader import BlobReader
from cloudrestic.repository.snapshots import SnapshotList
from cloudrestic.repository.trees.walk import Visit, walk
from tests.support.repositories import files, inside, plant_document, saved_files
from tests.support.trees import write

KIB = 1 << 10


def leave_garbage(repo, source):
    """Leave one snapshot of `source`, one half-used pack and one unused pack."""
    write(source, {"kept/a": 100 * KIB, "kept/b": 100 * KIB, "gone/c": 200 * KIB})
    repo.backup(".")
    write(source, {"gone/d": 100 * KIB})
    repo.backup(".")
    for name in ("gone/c", "gone/d"):
        os.unlink(source / name)
    repo.backup(".")
    repo.forget(ForgetOptions(keep_last=1))


def incomplete(call):
    """Run a backup that must end with problems, and return its result."""
    with pytest.raises(cloudrestic.BackupIncompleteError) as raised:
        call()
    return raised.value.result


def until_done(call, between=lambda: None):
    """Repeat a call until it no longer runs out of time. Return its result and the run count."""
    for runs in range(1, 100):
        try:
            return call(), runs
        except cloudrestic.OutOfTimeError:
            between()
    pytest.fail("the runs get nowhere")


def checkpoints(repo):
    return files(repo, "cloudrestic/checkpoints")


def read_checkpoints(repo):
    """Return the decoded checkpoints. Skip any that a live process replaces meanwhile."""
    codec, found = inside(repo).codec, []
    for path in saved_files(repo, "cloudrestic/checkpoints"):
        with suppress(FileNotFoundError):
            found.append(decode_checkpoint(codec.open_file(path.read_bytes(), 1 << 30), dict))
    return found


def replant(repo, snapshot, **fields):
    """Replace a snapshot with a copy that has these fields. A value of None removes a field."""
    document = {k: v for k, v in (json.loads(snapshot.document) | fields).items() if v is not None}
    Path(repo.url, "snapshots", snapshot.id).unlink()
    return repo.snapshot(plant_document(repo, "snapshots", document).name)


def plant_snapshot(repo, time, **fields):
    """Store a snapshot whose tree does not exist, and return its ID."""
    document = {"time": time, "tree": "0" * 64, "paths": ["/p"], "hostname": "h", **fields}
    return plant_document(repo, "snapshots", document).name


def contents(repo):
    """Return the size of every file in the repository, except the locks."""
    paths = (path for path in files(repo, "") if path.parent.name != "locks")
    return {str(path.relative_to(repo.url)): path.stat().st_size for path in paths}


def readable(repo):
    """Return the path and hash of every file that can be read whole, from any snapshot."""
    opened, found = inside(repo), set()
    try:
        reader = BlobReader(opened, load_index(opened))
    except cloudrestic.DamageError:
        return found
    for snapshot in SnapshotList(opened):
        for step in walk(reader, bytes.fromhex(snapshot.tree), lambda path, node: True):
            if isinstance(step, Visit) and step.node.type == "file":
                try:
                    data = b"".join(reader.load(BlobType.DATA, b) for b in step.node.blob_ids())
                except cloudrestic.DamageError:
                    continue
                found.add((step.path.decode(), hashlib.sha256(data).hexdigest()))
    return found


def on_disk(folder):
    """Return the path and hash of every file in a folder, to compare with `readable`."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        (f"/{p.relative_to(folder)}", hashlib.sha256(p.read_bytes()).hexdigest()) for p in paths
    }
