"""Pack headers, index files and snapshots."""

import json

import pytest

from cloudrestic import DamageError
from cloudrestic.format.crypto import Key
from cloudrestic.format.ids import BlobType
from cloudrestic.format.index import IndexedPack, decode_index, encode_index, encode_pack_entry
from cloudrestic.format.pack import (
    PackedBlob,
    decode_header,
    encode_header,
    open_trailer,
    pack_size,
    records_by_type,
    seal_trailer,
)
from cloudrestic.format.snapshot import Snapshot, decode_snapshot

KEY = Key.from_bytes(bytes(range(64)))
BLOBS = [
    PackedBlob(BlobType.DATA, b"a" * 32, 0, 40, 0),
    PackedBlob(BlobType.TREE, b"b" * 32, 40, 50, 900),
]
PACK = IndexedPack("c" * 64, BLOBS)
HEADER = b"".join(encode_header(*each) for each in records_by_type(BLOBS).items())


def test_a_pack_ends_in_its_header_and_has_the_size_that_restic_computes():
    pack = bytes(90) + seal_trailer(KEY, HEADER)
    assert len(pack) == pack_size(BLOBS) == 36 + 40 + 37 + 50 + 41
    assert decode_header(open_trailer(KEY, pack)) == BLOBS
    for length in range(len(pack)):
        with pytest.raises(DamageError):
            open_trailer(KEY, pack[:length])


@pytest.mark.parametrize("header", [b"\x04" + bytes(40), bytes(36), bytes(38), b"\x02" + bytes(36)])
def test_a_header_with_an_unknown_or_partial_entry_is_damage(header):
    with pytest.raises(DamageError):
        decode_header(header)


def test_an_index_is_read_in_both_forms_and_written_in_the_new():
    document = encode_index([encode_pack_entry(PACK)])
    packs = json.loads(document)["packs"]
    assert "uncompressed_length" not in packs[0]["blobs"][0]
    for form in (packs, {"packs": packs}, {"supersedes": ["d" * 64], "packs": packs}):
        assert list(decode_index(json.dumps(form).encode(), allow_compressed=True).packs) == [PACK]
    assert list(decode_index(b'{"packs":null}', allow_compressed=True).packs) == []
    with pytest.raises(DamageError, match="version 1"):
        list(decode_index(document, allow_compressed=False).packs)


@pytest.mark.parametrize(
    "change",
    [
        {"length": 31},
        {"length": 2**31},
        {"offset": 2**32},
        {"offset": -1},
        {"type": "x"},
        {"uncompressed_length": 2**31},
        {"id": "xyz"},
    ],
    ids=str,
)
def test_an_index_entry_out_of_bounds_is_damage(change):
    blob = {"id": "a" * 64, "type": "data", "offset": 0, "length": 40} | change
    document = json.dumps([{"id": "c" * 64, "blobs": [blob]}]).encode()
    with pytest.raises(DamageError):
        list(decode_index(document, allow_compressed=True).packs)


def test_a_snapshot_of_another_program_is_read_and_kept_whole():
    summary = {"files_new": 3, "command": "rustic backup", "data_added": 1.5}
    fields = {"time": "0000-01-01T00:00:00+01:00", "tree": "a" * 64, "paths": None, "label": "x"}
    document = json.dumps(fields | {"summary": summary}).encode()
    snapshot = decode_snapshot("b" * 64, document)
    assert (snapshot.paths, snapshot.summary.files_new, snapshot.time.year) == ((), 3, 1)
    assert snapshot.document == document
    with pytest.raises(DamageError):
        decode_snapshot("b" * 64, b'{"time":"2020-01-01T00:00:00Z","tree":null}')


def test_a_snapshots_repr_is_short_however_many_paths_it_has():
    snapshot = Snapshot(
        id="3fa1c2d9" + "0" * 56,
        time_ns=1_500_000_000,
        utc_offset=3600,
        tree="1" * 64,
        hostname="laptop",
        paths=tuple(f"/{n}" for n in range(1000)),
        document=b"{}",
    )
    assert repr(snapshot) == (
        "<Snapshot 3fa1c2d9 1970-01-01T01:00:01+01:00"
        " hostname='laptop' paths=('/0', '/1', '/2', ...)>"
    )
