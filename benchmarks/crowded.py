"""Time adding one small file to a repository of 10 million blobs."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import cloudrestic
from benchmarks.contest import Sample, Setup, linked_copy
from benchmarks.programs import PASSWORD
from benchmarks.workloads import fingerprint
from cloudrestic.format.ids import BlobType
from cloudrestic.format.node import Node
from cloudrestic.format.tree import encode_tree
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.repository.packs.blob_writer import BlobWriter
from cloudrestic.repository.session import Session
from cloudrestic.repository.storage.layout import FileType
from cloudrestic.runtime.job import Job

_BLOBS = 10_000_000
_PER_FILE = 5000


def compare(setup: Setup) -> Iterator[Sample]:
    count, data = int(_BLOBS * setup.scale), setup.scratch / "data"
    template = _template(setup, count)
    data.mkdir()
    (data / "file").write_text("one small file")
    caches = {program: setup.scratch / f"cache{n}" for n, program in enumerate(setup.compatible)}
    for program, cache in caches.items():
        with setup.copy_of(template) as copy:
            cost = program.timed(copy, data, "backup", ".", cache=cache)
            yield Sample(f"one file to {count:,} blobs, cold cache, one run", program, cost)
    for run, program in setup.turns():
        with setup.copy_of(template) as copy:
            cost = program.timed(copy, data, "backup", ".", cache=caches[program])
            yield Sample(f"one file to {count:,} blobs", program, cost)
            # Without the index of all the others, which takes most of the time.
            for old in (template / "index").iterdir() if run else ():
                (copy / "index" / old.name).unlink()
            setup.judge.restored(copy, setup.scratch, fingerprint(data))


def memory(setup: Setup) -> Iterator[Sample]:
    """Measure a restore, a check and a prune in the same large repository."""
    count = int(_BLOBS * setup.scale)
    with setup.copy_of(_template(setup, count)) as copy:
        out = setup.scratch / "out"
        for words in (["restore", "latest:0", "--target", str(out)], ["check"], ["prune"]):
            cost = setup.ours.timed(copy, setup.scratch, *words)
            yield Sample(f"{words[0]} among {count:,} blobs, one run", setup.ours, cost)


def _template(setup: Setup, count: int) -> Path:
    """Return a valid repository with one snapshot that needs every blob."""
    if not (template := setup.work / f"blobs-{count}").exists():
        draft = setup.new_repository("draft")
        settings = cloudrestic.Settings(cache=False, compression="off", extra_verify=False)
        with cloudrestic.open(draft, password=PASSWORD, settings=settings) as opened:
            _fill(Session(opened._opened, Job()), count)
        linked_copy(draft, template)
        shutil.rmtree(draft)
    return template


def _fill(repo: Session, count: int) -> None:
    def tree(*nodes: Node) -> bytes:
        return writer.save(BlobType.TREE, [encode_tree(nodes)])[0][0]

    def folder(start: int) -> Node:
        saved = writer.save(BlobType.DATA, [n.to_bytes(8) for n in range(start, start + _PER_FILE)])
        content = b"".join(id for id, _ in saved)
        file = Node(name=b"file", type="file", mode=0o600, size=8 * _PER_FILE, content=content)
        return Node(name=b"%d" % start, type="dir", mode=1 << 31 | 0o700, subtree=tree(file))

    with repo.lock(), BlobWriter(repo, BlobIndex()) as writer:
        root = tree(*map(folder, range(0, count, _PER_FILE)))
        writer.flush()
        snapshot = {"time": "2020-01-01T00:00:00Z", "tree": root.hex(), "paths": ["/crowd"]}
        repo.save_document(FileType.SNAPSHOT, json.dumps(snapshot).encode())
