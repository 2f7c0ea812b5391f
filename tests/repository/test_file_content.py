"""Reading a file's content from its blobs."""

from types import SimpleNamespace

import pytest

from cloudrestic import DamageError
from cloudrestic.format.node import Node
from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.trees.file_content import BlobCache, FileContent


def test_opening_a_file_locates_each_blob_once_and_takes_its_size_from_them():
    ids, located = [bytes([n]) * 32 for n in range(3)], []

    def locate(type, id):
        located.append(id)
        return [BlobLocation(0, 0, 50, 100)]

    node = Node(name=b"f", type="file", size=7, content=b"".join(ids))
    assert FileContent(SimpleNamespace(locate=locate), node, BlobCache(0)).size == 300
    assert located == ids


def test_a_file_with_a_size_but_no_blobs_is_not_read_as_empty():
    with pytest.raises(DamageError, match="does not list its content"):
        FileContent(None, Node(name=b"f", type="file", size=7), BlobCache(0))
