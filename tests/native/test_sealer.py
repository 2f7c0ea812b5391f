"""The sealer in C agrees with the Python reference, and stays inside its buffers."""

import random
import subprocess
import sys
import threading

import pytest

from cloudrestic import native
from cloudrestic.format import sealers
from cloudrestic.format.batch import RECORD, Batch, Blob
from cloudrestic.format.crypto import Key
from cloudrestic.format.python_sealer import PythonSealer
from tests.support.trees import noise

KEY, OTHER = (Key.from_bytes(noise(64, seed)) for seed in (1, 2))


@pytest.fixture
def sealer():
    if not sealers.has_libraries():
        pytest.skip("this Python has no OpenSSL 3 or no zstd that C can call")
    return native.Sealer(KEY.to_bytes())


def plaintexts(sealer, seed):
    chance = random.Random(seed)
    sizes = [0, 1, 15, 16, 17, *(chance.randrange(1 << bits) for bits in (6, 9, 12, 18))]
    texts = [
        (chance.randbytes(chance.choice([9, size])) * size)[:size]
        if size < 999
        else chance.randbytes(size // 2) * 2
        for size in chance.sample(sizes, len(sizes))
    ]
    batch = Batch.of([Blob(b"", text) for text in texts])
    assert sealer.identify(batch) == PythonSealer(KEY).identify(batch)
    return texts, batch._replace(records=sealer.identify(batch))


@pytest.mark.parametrize("level", [0, 1, 3, 11])
def test_each_opens_what_the_other_seals(sealer, level):
    reference = PythonSealer(KEY)
    for seed in range(10):
        texts, batch = plaintexts(sealer, seed)
        ivs = b"\xff" * 16 + noise(16 * len(texts) - 16, seed)  # The first counter wraps around.
        ours, theirs = (Batch(*each.seal(batch, ivs, level, True)) for each in (sealer, reference))
        assert reference.open(ours, True) == sealer.open(theirs, True) == texts
        assert sealer.open(ours, False) == [b""] * len(texts)
        if not level:
            assert list(ours.blobs()) == list(theirs.blobs())
        moved = native.Sealer(OTHER.to_bytes()).reseal(theirs, ivs, sealer)
        expected = PythonSealer(OTHER).reseal(theirs, ivs, reference)
        assert list(Batch(*moved).blobs()) == list(Batch(*expected).blobs())


@pytest.mark.parametrize("level", [0, 3])
def test_any_change_of_data_or_records_is_refused_by_both(sealer, level):
    chance, reference = random.Random(level), PythonSealer(KEY)
    batch = Batch.of([Blob(b"", text) for text in (b"first" * 9, b"second")])
    ivs = noise(32)
    sealed = Batch(*sealer.seal(batch._replace(records=sealer.identify(batch)), ivs, level, True))
    sealed = Batch.of(list(sealed.blobs()))
    changed = [sealed._replace(data=sealed.data[:end]) for end in range(len(sealed.data))]
    changed += [sealed._replace(base=base) for base in (1, 2**40)]
    for field in ("data", "records"):
        for position in range(len(getattr(sealed, field))):
            flipped = bytearray(getattr(sealed, field))
            flipped[position] ^= 1 << chance.randrange(8)
            changed.append(sealed._replace(**{field: bytes(flipped)}))
    for each in changed:
        assert None in sealer.open(each, True) == reference.open(each, True)
        assert sealer.reseal(each, ivs, sealer) is reference.reseal(each, ivs, reference) is None


def test_a_blob_whose_iv_is_all_zeros_is_refused(sealer):
    batch = Batch.of([Blob(b"", b"text")])
    batch = batch._replace(records=sealer.identify(batch))
    assert sealer.seal(batch, bytes(16), 0, True) is None
    assert sealer.open(Batch(*sealer.seal(batch, bytes(16), 0, False)), True) == [None]


@pytest.mark.parametrize(("offset", "length", "base"), [(0, 5, 0), (2**32 - 1, 2, 0), (0, 1, -1)])
def test_a_record_outside_its_buffer_is_not_followed(sealer, offset, length, base):
    batch = Batch(b"1234", RECORD.pack(b"", offset, length, 0), base)
    assert sealer.identify(batch) is sealer.seal(batch, b"i" * 16, 3, False) is None
    with pytest.raises(ValueError, match="outside its buffer"):
        native.join_blobs((batch,), b"")


def test_too_few_ivs_are_an_error(sealer):
    with pytest.raises(ValueError, match="lacks an IV"):
        sealer.seal(Batch.of([Blob(b"", b"a"), Blob(b"", b"b")]), b"i" * 16, 0, False)


def test_a_second_thread_is_turned_away(sealer):
    batch, refusals = Batch.of([Blob(b"", bytes(8 << 20))]), []

    def hash_until_refused():
        try:
            while not refusals:
                sealer.identify(batch)
        except RuntimeError as error:
            refusals.append(error)

    threads = [threading.Thread(target=hash_until_refused) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (bool(refusals), sealer.identify(batch)) == (True, PythonSealer(KEY).identify(batch))


def test_a_library_that_is_missing_or_lacks_the_functions_is_passed_over():
    program = """if True:
        from cloudrestic import native
        for path in (b"/no/such/library.so", b"libc.so.6"):
            assert not native.load_crypto(path) and not native.load_zstd(path)
        native.Sealer(bytes(64))"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "needs a key of 64 bytes, and both libraries" in done.stderr
