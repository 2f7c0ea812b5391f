"""Inspect a repository's files, damage them, or store handcrafted snapshots."""

import hashlib
import json
import os
import tarfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic.format.ids import BlobType
from cloudrestic.format.lock import Lock, encode_lock
from cloudrestic.format.node import Node, type_and_mode
from cloudrestic.format.times import format_time
from cloudrestic.format.tree import encode_tree
from cloudrestic.repository.index.index_files import load_index, read_index_files
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.job import Job
from cloudrestic_backends import open_store

PASSWORD = "correct horse"
FIXTURES = Path(__file__).parents[3] / "shared" / "fixtures" / "restic"
NO_SHARED_FIXTURES = "the shared fixtures are missing"


def require_shared_fixtures(folder):
    if not folder.exists():
        pytest.skip(f"{NO_SHARED_FIXTURES}: {folder}")


def unpack(archive, folder):
    with tarfile.open(archive) as tar:
        # Debian 12's Python is too old for the argument `filter`.
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)


def unpack_fixture(name, folder):
    require_shared_fixtures(FIXTURES)
    unpack(FIXTURES / f"{name}.tar.gz", folder)
    return folder / "repo"


def reopen(repo, **settings):
    return cloudrestic.open(repo.url, password=PASSWORD, settings=cloudrestic.Settings(**settings))


def inside(repo):
    return Session(repo._opened, Job(), use_cache=False)


def files(repo, folder):
    return sorted(path for path in Path(repo.url, folder).rglob("*") if path.is_file())


def saved_files(repo, folder):
    """Return `files`, without the temporary files that are not renamed yet."""
    return [path for path in files(repo, folder) if "-tmp-" not in path.name]


def indexed(repo):
    return [pack for file in read_index_files(inside(repo)) for pack in file.packs]


def packs(repo, type):
    """Return the pack files that hold blobs of this type, the largest first."""
    ids = {p.id for p in indexed(repo) if p.blobs[0].type == type}
    found = [path for path in files(repo, "data") if path.name in ids]
    return sorted(found, key=lambda path: -path.stat().st_size)


def damage(path, how="flip", at=0.5):
    data = bytearray(path.read_bytes())
    position = min(int(len(data) * at), len(data) - 1)
    if how == "flip":
        data[position] ^= 1
    elif how == "drop":
        del data[position]
    else:
        del data[position:]
    path.chmod(0o600)
    path.write_bytes(data)


def plant(repo, folder, data):
    """Store a file under its hash, and return its path."""
    path = Path(repo.url, folder, hashlib.sha256(data).hexdigest())
    path.write_bytes(data)
    return path


def plant_document(repo, folder, document):
    return plant(repo, folder, inside(repo).codec.seal_file(json.dumps(document).encode()))


def plant_lock(repo, *, age=0, stored_age=None, **fields):
    """Store a lock that is `age` minutes old by its own time and `stored_age` by the store's."""
    defaults = {"exclusive": False, "hostname": "elsewhere", "username": "ann", "pid": 4242}
    lock = Lock(time=format_time(time.time_ns() - age * 60 * 10**9), **defaults | fields)
    path = plant(repo, "locks", inside(repo).codec.seal_file(encode_lock(lock)))
    stored = time.time() - 60 * (age if stored_age is None else stored_age)
    os.utime(path, (stored, stored))
    return path


class Crafter:
    def __init__(self, writer):
        self._writer = writer
        self.root = None

    def blob(self, type, data):
        return self._writer.save(type, [data])[0][0]

    def node(self, name, st_mode, **fields):
        type, mode = type_and_mode(st_mode)
        owner = {"uid": os.getuid(), "gid": os.getgid()}
        return Node(**{"name": name, "type": type, "mode": mode, **owner, **fields})

    def file(self, name, *chunks, **fields):
        content = b"".join(self.blob(BlobType.DATA, chunk) for chunk in chunks)
        fields = {"content": content, "size": sum(map(len, chunks)), **fields}
        return self.node(name, 0o100644, **fields)

    def symlink(self, name, target):
        return self.node(name, 0o120777, link_target=target)

    def tree(self, *nodes):
        """Store a tree with the nodes in the order given, even if that order is invalid."""
        entries = b",".join(encode_tree([node])[len('{"nodes":[') : -3] for node in nodes)
        return self.blob(BlobType.TREE, b'{"nodes":[%b]}\n' % entries)

    def dir(self, name, *nodes, **fields):
        return self.node(name, 0o040755, **{"subtree": self.tree(*nodes), **fields})


@contextmanager
def crafting(repo):
    """Yield a builder of trees. The tree assigned to its `root` becomes the latest snapshot."""
    opened = inside(repo)
    with opened.lock(), BlobWriter(opened, load_index(opened)) as writer:
        crafter = Crafter(writer)
        yield crafter
        writer.flush()
        snapshot = {"time": "2999-01-01T00:00:00Z", "tree": crafter.root.hex(), "paths": ["/"]}
        opened.save_document(FileType.SNAPSHOT, json.dumps(snapshot).encode())


def stored_files(url, options=None):
    """Return the digest of every file except the locks, by its place in the default layout."""
    folders = {"key": "keys", "snapshot": "snapshots"}
    found = {}
    with open_store(str(url), options) as store:
        for info in store.list():
            folder, name = info.key.partition("/")[0], info.key.rpartition("/")[2]
            if not folder.startswith("lock") and "-tmp-" not in name:
                found[folders.get(folder, folder), name] = hashlib.sha256(
                    store.get(info.key)
                ).digest()
    return found
