"""A process with little memory handles content that is far too large or too deeply nested."""

import os
import resource
import struct
import subprocess

import pytest
import zstandard

from cloudrestic.format.ids import BlobType
from cloudrestic.format.limits import MIB
from tests.support.cli import process
from tests.support.repositories import crafting, inside, plant, plant_document


def capped(*words, **options):
    cap = lambda: resource.setrlimit(resource.RLIMIT_DATA, (900 * MIB,) * 2)  # noqa: E731
    run = process(*words, preexec_fn=cap, **options)
    assert "out of memory" not in run.err
    return run.err


def zeros(count):
    """Return a zstd frame that expands to `count` MiB of zeros and does not declare its size."""
    start = zstandard.FRAME_HEADER + b"\0\x38"
    block = struct.pack("<I", 128 << 10 << 3 | 2)
    return start + block * (8 * count) + b"\1\0\0"


@pytest.mark.parametrize(("folder", "command"), [("index", "check"), ("snapshots", "prune")])
def test_a_file_that_unpacks_to_100_gib_is_refused(cli, repo, folder, command):
    plant(repo, folder, inside(repo).codec.key.seal(b"\2" + zeros(100 << 10)))
    assert "more than the limit" in capped(command, code=1)


def test_json_that_is_nested_without_end_is_refused(cli, repo, out):
    with crafting(repo) as craft:
        craft.root = craft.blob(BlobType.TREE, b'{"nodes":[{"x":' + b"[" * 10**7)
    assert "nested too deeply" in capped("restore", "latest", "-t", out, code=1)


@pytest.mark.slow
def test_directories_that_are_nested_without_end_are_refused(cli, repo):
    with crafting(repo) as craft:
        node = craft.file(b"f")
        for _ in range(4200):
            node = craft.dir(b"d", node)
        craft.root = craft.tree(node)
    assert "nested more than" in capped("check", code=1)


def test_a_blob_that_claims_4_gib_is_refused(cli, repo):
    blob = {
        "id": "a" * 64,
        "type": "tree",
        "offset": 0,
        "length": 40,
        "uncompressed_length": 2**32 - 1,
    }
    plant_document(repo, "index", {"packs": [{"id": "b" * 64, "blobs": [blob]}]})
    assert "a length that is out of range" in capped("prune", code=1)


@pytest.mark.slow
def test_1100_levels_make_the_round_trip(cli, source, out):
    path = "."
    for _ in range(1100):
        os.mkdir(path := f"{path}/d")
    (source / path / "f").write_text("deep")
    try:
        for line in (
            "backup .",
            "backup .",
            f"restore latest -t {out}",
            "check",
            "find f",
            "dump latest /",
            "stats",
            "rewrite -e f",
            "prune",
        ):
            cli(*line.split())
        assert (out / path / "f").read_text() == "deep"
    finally:
        subprocess.run(["rm", "-rf", source / "d", out], check=True)  # pytest would recurse.
