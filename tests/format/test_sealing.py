"""Encryption, compression, key files and the config."""

import json

import pytest
import zstandard

from cloudrestic import DamageError, Error
from cloudrestic.format import key_file, sealers
from cloudrestic.format.batch import Batch, Blob
from cloudrestic.format.codec import Codec
from cloudrestic.format.config import Config, decode_config
from cloudrestic.format.crypto import Key
from cloudrestic.format.ids import BlobType, blob_id
from tests.support.trees import noise

KEY = Key.from_bytes(bytes(range(64)))
DATA = BlobType.DATA


@pytest.fixture(params=["C", "Python"])
def sealer(request, monkeypatch):
    if request.param == "Python":
        monkeypatch.setattr(sealers, "has_libraries", lambda: False)
    elif not sealers.has_libraries():
        pytest.skip("this Python has no OpenSSL 3 or no zstd that C can call")


def codec(version=2, **options):
    return Codec(KEY, Config(version, "0" * 64, 0x3DA3358B4DC173), **options)


def test_the_vector_of_the_format_with_its_wrapping_counter():
    sealed = KEY.seal(b'{"paths":["/cloudrestic"]}', iv=b"\xff" * 16)
    assert sealed[16:-16].hex() == "92bb947c38cf03f869dc33543ee3389b96e265c55e20fcf2f48e"
    assert sealed[-16:].hex() == "f9d21a553e8f357c76b7ef8e7cfb6e5d"
    assert KEY.unseal(sealed) == b'{"paths":["/cloudrestic"]}'


def test_any_flipped_or_missing_byte_fails_authentication():
    sealed = KEY.seal(b"some plaintext")
    for i in range(len(sealed)):
        for bad in (sealed[:i] + bytes([sealed[i] ^ 1]) + sealed[i + 1 :], sealed[:i]):
            with pytest.raises(DamageError):
                KEY.unseal(bad)
    with pytest.raises(DamageError):
        KEY.unseal(KEY.seal(b"x", iv=bytes(16)))


def batch_of(*plaintexts):
    return Batch.of([Blob(blob_id(text), text) for text in plaintexts])


@pytest.mark.parametrize(("version", "mode"), [(1, "auto"), (2, "off"), (2, "auto"), (2, "max")])
def test_blobs_of_all_sizes_come_back_each_under_its_own_iv(sealer, version, mode):
    plaintexts = [noise(n // 2, n) * 2 for n in (2, 2046, 2048, 4066, 49_152, 70_000, 3 << 20, 8)]
    ours = codec(version, compression=mode)
    batch = ours.identify(Batch.of([Blob(b"", text) for text in plaintexts]))
    assert batch == batch_of(*plaintexts)
    sealed = ours.seal(DATA, batch)
    assert list(ours.open_all(DATA, sealed)) == plaintexts
    assert len({bytes(blob.data[:16]) for blob in sealed.blobs()}) == len(plaintexts)
    assert {bool(b.uncompressed_length) for b in sealed.blobs()} == {version == 2 and mode != "off"}


def test_an_empty_blob_is_never_marked_as_compressed(sealer):
    sealed = codec().seal(DATA, batch_of(b"", b"a"))
    assert [blob.uncompressed_length for blob in sealed.blobs()] == [0, 1]
    assert list(codec().open_all(DATA, sealed)) == [b"", b"a"]


def test_one_bad_blob_in_a_batch_spoils_no_other(sealer):
    blobs = list(codec().seal(DATA, batch_of(b"a", b"b", b"c")).blobs())
    blobs[1] = blobs[1]._replace(id=blob_id(b"x"))
    first, second, third = codec().open_all(DATA, Batch.of(blobs))
    assert (first, third) == (b"a", b"c")
    assert "does not match its ID" in str(second)
    assert list(codec().faults(DATA, Batch.of(blobs))) == [1]
    other = Codec(Key.from_bytes(noise(64)), Config(2, "0" * 64, 0x3DA3358B4DC173))
    damaged, resealed = other.reseal(codec(), DATA, Batch.of(blobs))
    assert (damaged, list(other.open_all(DATA, resealed))) == (blob_id(b"x"), [b"a", b"c"])


def test_frames_that_do_not_state_their_size_are_read(sealer):
    frame = zstandard.ZstdCompressor(write_content_size=False).compress(b"{}")
    blob = Blob(blob_id(b"{}"), KEY.seal(frame), 2)
    assert list(codec().open_all(DATA, Batch.of([blob, blob]))) == [b"{}", b"{}"]
    assert codec().open_file(KEY.seal(b"\x02" + frame), 100) == b"{}"


@pytest.mark.parametrize("states_size", [True, False])
def test_a_decompression_bomb_is_refused(sealer, states_size):
    bomb = zstandard.ZstdCompressor(write_content_size=states_size).compress(bytes(50 << 20))
    for claimed in (100, 2**32 - 1):
        batch = Batch.of([Blob(bytes(32), KEY.seal(bomb), claimed)] * 2)
        assert [type(result) for result in codec().open_all(DATA, batch)] == [DamageError] * 2
    with pytest.raises(DamageError, match="limit of 1 MiB"):
        codec().open_file(KEY.seal(b"\x02" + bomb), 1 << 20)


def test_a_tree_that_is_too_large_for_c_is_taken_by_python():
    tree = bytes(65 << 20)
    sealed = codec().seal(BlobType.TREE, codec().identify(Batch.of([Blob(b"", tree)])))
    assert blob_id(codec().open_blob(BlobType.TREE, sealed)) == sealed.records[:32] == blob_id(tree)


@pytest.mark.parametrize("size", [5, 9 << 20])
def test_corruption_in_memory_is_caught_unless_verification_is_off(sealer, size):
    batch = batch_of(b"a" * size)
    assert codec().seal(DATA, batch).records
    flipped = batch._replace(data=b"b" + batch.data[1:])
    with pytest.raises(Error, match="corrupted in memory"):
        codec().seal(DATA, flipped)
    assert codec(verify=False).seal(DATA, flipped).records


def test_a_new_key_costs_what_restics_does(cheap_keys):
    cost = cheap_keys()
    assert (cost.n, cost.r) == (32768, 8)
    assert cost.p >= 3


@pytest.mark.parametrize(
    "change",
    [{"N": 2**40}, {"N": 100}, {"p": 2**29}, {"r": 0}, {"salt": ""}, {"kdf": "md5"}, {"N": "x"}],
    ids=str,
)
def test_a_key_file_cannot_demand_any_cost_it_likes(change):
    document = key_file.encode_key_file(
        KEY, b"pw", key_file.Cost(128, 8, 1), now_ns=0, username="", hostname=""
    )
    assert key_file.open_key_file(document, b"pw").encrypt == KEY.encrypt
    assert key_file.open_key_file(document, b"other") is None
    with pytest.raises(DamageError):
        key_file.open_key_file(json.dumps(json.loads(document) | change).encode(), b"pw")


@pytest.mark.parametrize(
    "change",
    [
        {"version": 3},
        {"id": "../../etc"},
        {"chunker_polynomial": "3da3358b4dc172"},
        {"chunker_polynomial": "7"},
    ],
    ids=str,
)
def test_a_config_that_is_not_valid_is_refused(change):
    config = {"version": 2, "id": "a" * 64, "chunker_polynomial": "3da3358b4dc173"}
    assert decode_config(json.dumps(config).encode()).version == 2
    with pytest.raises(Error):
        decode_config(json.dumps(config | change).encode())
