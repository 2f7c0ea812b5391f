"""The C table that finds blobs by their IDs."""

import random

import pytest

from cloudrestic.format.batch import RECORD
from cloudrestic.native import BlobTable


def id_of(number):
    """Return IDs that differ only in their last bytes, as in a hostile index."""
    return number.to_bytes(32, "big")


def test_every_blob_is_found_after_the_table_has_grown():
    table = BlobTable(1)
    for n in range(100_000):
        table.extend(n, RECORD.pack(id_of(n), 2**32 - 1, 3, 4))
        assert n % 1000 or len(table) == n + 1
    assert all(table.find(id_of(n)) == [(n, 2**32 - 1, 3, 4)] for n in range(100_000))
    assert table.find(id_of(100_000)) == []


def test_as_a_set_it_takes_each_id_once():
    table = BlobTable(1)
    assert table.first(id_of(0)) is None
    assert [table.add(id_of(n % 5000)) for n in range(6000)] == [True] * 5000 + [False] * 1000


@pytest.mark.parametrize("seed", range(20))
def test_it_keeps_what_a_list_would_but_for_repeats_and_the_65th_copy(seed):
    chance, table, model, places = random.Random(seed), BlobTable(seed), [], {}
    for _ in range(300):
        pack = chance.randrange(2 + seed**2)
        blobs = [
            (id_of(chance.randrange(1 + 9 * seed)), chance.randrange(3), 40, 0)
            for _ in range(chance.randrange(40))
        ]
        table.extend(pack, b"".join(RECORD.pack(*blob) for blob in blobs))
        for id, *rest in blobs:
            if (pack, *rest) not in places.setdefault(id, []) and len(places[id]) < 64:
                places[id].append((pack, *rest))
                model.append((id, pack, *rest))
        assert chance.random() < 0.8 or len(table) == len(model)
    assert list(table) == model
    assert {id: table.find(id) for id in places} == places
    assert all(model[table.first(id)] == (id, *places[id][0]) for id in places)


@pytest.mark.parametrize("id", [b"", bytes(31), bytes(33), "x" * 32, None])
def test_only_32_bytes_are_an_id_and_44_a_record(id):
    with pytest.raises((ValueError, TypeError)):
        BlobTable(3).find(id)
    with pytest.raises((ValueError, TypeError)):
        BlobTable(3).extend(0, id or b"x")


def test_there_is_no_record_past_the_end():
    with pytest.raises(IndexError):
        BlobTable(1)[0]
