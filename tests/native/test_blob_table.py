import pytest

from cloudrestic.native import BlobTable


def id_of(number):
    """Alike in all but the last bytes, as a hostile index could make them."""
    return number.to_bytes(32, "big")


def test_every_blob_is_found_after_the_table_has_grown():
    table = BlobTable(1)
    assert all(table.add(id_of(n), n, 2**32 - 1, 3, 4) for n in range(100_000))
    assert len(table) == 100_000
    assert all(table.find(id_of(n)) == [(n, 2**32 - 1, 3, 4)] for n in range(100_000))
    assert table.find(id_of(100_000)) == []


def test_copies_are_kept_in_order_up_to_a_limit_and_repeats_are_not():
    table = BlobTable(2)
    assert table.add(id_of(0), 0, 0, 0, 0)
    assert not table.add(id_of(0), 0, 0, 0, 0)
    for pack in range(1000):
        table.add(id_of(0), pack, 0, 0, 0)
    assert [place[0] for place in table.find(id_of(0))] == list(range(64))


@pytest.mark.parametrize("id", [b"", bytes(31), bytes(33), "x" * 32, None])
def test_only_32_bytes_are_an_id(id):
    with pytest.raises((ValueError, TypeError)):
        BlobTable(3).find(id)


def test_records_keep_their_numbers_as_the_table_grows():
    table = BlobTable(1)
    ids = [n.to_bytes(32) for n in range(500)]
    for pack in (7, 8):
        for n, id in enumerate(ids):
            table.add(id, pack, n, 40, 0)
    assert [table.first(id) for id in ids] == list(range(500))
    assert table.first(b"x" * 32) is None
    assert list(table) == [(id, pack, n, 40, 0) for pack in (7, 8) for n, id in enumerate(ids)]
