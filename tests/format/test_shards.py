"""Shards: the same entries always give the same trees, and damaged ones hide nothing."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cloudrestic.errors import DamageError
from cloudrestic.format import shards
from cloudrestic.format.folder_builder import FolderBuilder
from cloudrestic.format.folders import Folders
from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import Node
from cloudrestic.format.shards import Shard, encode_shards, shards_in
from cloudrestic.format.tree import decode_tree, encode_tree
from tests.support.memory_bucket import shrink_folders

NUMBERS = st.sets(st.integers(0, 400), max_size=300)


@pytest.fixture(scope="class")
def small():
    with pytest.MonkeyPatch.context() as patch:
        shrink_folders(patch.setattr)
        yield


class Trees(dict):
    def __init__(self):
        self.loads, self.folders = [], Folders(self.load)

    def load(self, id):
        self.loads.append(id)
        if id not in self:
            raise DamageError("it is lost")
        return self[id]

    def save(self, text):
        self[blob_id(text)] = bytes(text)
        return blob_id(text)

    def build(self, pieces, **options):
        builder = FolderBuilder(self.save, self.folders, **options)
        for piece in pieces:
            builder.add_shard(piece) if isinstance(piece, Shard) else builder.add(piece)
        return self.save(builder.finish())


def files(numbers, size=0):
    return [
        Node(name=b"%07d" % n, type="file", size=size, utc_offsets=(0, 0, 0))
        for n in sorted(numbers)
    ]


def test_the_cuts_never_change():
    trees = Trees()
    assert trees[trees.build(files(range(100_000)))] == encode_tree(files(range(100_000)))
    root = trees.build(files(range(100_001)))
    assert (root.hex()[:16], len(shards_in(trees[root]))) == ("1909eec7a0f87a1e", 2)


@pytest.mark.usefixtures("small")
class TestSmallShards:
    @given(NUMBERS)
    def test_a_folder_reads_back_flat(self, numbers):
        trees, nodes = Trees(), files(numbers)
        root = trees.build(nodes)
        assert list(trees.folders.nodes(root)) == nodes
        assert dict(trees.folders.by_name(root)) == {node.name: node for node in nodes}
        assert trees.folders.find(root, b"0000007") == (files([7])[0] if 7 in numbers else None)
        assert len(numbers) > shards.THRESHOLD or trees[root] == encode_tree(nodes)

    @given(NUMBERS, st.sets(st.integers(0, 400), max_size=5))
    def test_parts_join_into_the_same_tree(self, numbers, cuts):
        trees, bounds = Trees(), [0, *sorted(cuts), 401]
        parts = [
            trees.build(files(n for n in numbers if start <= n < end), is_partial=True)
            for start, end in pairwise(bounds)
        ]
        pieces = [piece for part in parts for piece in trees.folders.pieces(part)]
        assert trees.build(pieces) == Trees().build(files(numbers))

    @given(NUMBERS, NUMBERS)
    def test_pairs_have_every_difference(self, old, changed):
        trees, new = Trees(), old ^ set(sorted(changed)[:4])
        pairs = trees.folders.pairs(trees.build(files(old)), trees.build(files(new)))
        assert [a or b for a, b in pairs if a != b] == files(old ^ new)

    def test_a_change_rewrites_one_shard_of_each_level_and_a_diff_reads_only_those(self):
        trees, nodes = Trees(), files(range(3000))
        old, before = trees.build(nodes), len(trees)
        nodes[1234] = replace(nodes[1234], size=1)
        new, levels = trees.build(nodes), shards_in(trees[old])[0].level
        assert levels > 2 and len(trees) - before == levels + 1
        assert sum(a != b for a, b in trees.folders.pairs(old, new)) == 1
        assert len(trees.loads) == 2 * (levels + 1)

    def test_a_lost_shard_is_reported_after_all_others_were_read(self):
        trees, read = Trees(), []
        root = trees.build(files(range(200)))
        lost = next(shard for shard in trees.folders.shards(root) if shard.level == 1)
        del trees[lost.tree]
        with pytest.raises(DamageError):
            read.extend(trees.folders.nodes(root))
        assert read == files(range(lost.entries, 200))


@pytest.mark.parametrize(
    "shape",
    [
        lambda leaf: [leaf, leaf],
        lambda leaf: [leaf._replace(first=b"0000002")],
        lambda leaf: [leaf._replace(level=2)],
        lambda leaf: [leaf._replace(first=b"1")],
    ],
)
def test_shards_that_could_repeat_a_name_are_damage(shape):
    trees = Trees()
    leaf = Shard(b"0000001", b"0000003", 1, 3, trees.save(encode_tree(files([1, 2, 3]))))
    with pytest.raises(DamageError):
        list(trees.folders.nodes(trees.save(encode_shards(shape(leaf)))))


def test_a_directory_from_a_disk_is_never_a_shard():
    (node,) = decode_tree(encode_shards([Shard(b"a", b"b", 1, 2, bytes(32))]))
    assert shards_in(encode_tree([node]))
    assert shards_in(encode_tree([replace(node, inode=5)])) is None
    assert shards_in(encode_tree([replace(node, mtime_ns=5)])) is None
