"""Encryption, compression, key files and the config."""

import json

import pytest
import zstandard

from cloudrestic import DamageError, Error
from cloudrestic.format import codec as codec_module
from cloudrestic.format import key_file
from cloudrestic.format.codec import Codec, SealedBlob
from cloudrestic.format.config import Config, decode_config
from cloudrestic.format.crypto import Key
from cloudrestic.format.ids import BlobType, blob_id
from tests.support.trees import noise

KEY = Key.from_bytes(bytes(range(64)))
DATA = BlobType.DATA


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


@pytest.mark.parametrize(("version", "mode"), [(1, "auto"), (2, "off"), (2, "auto"), (2, "max")])
def test_blobs_of_all_sizes_come_back_each_under_its_own_iv(version, mode):
    plaintexts = [noise(n // 2, n) * 2 for n in (2, 2046, 2048, 4066, 49_152, 70_000, 3 << 20, 8)]
    sealer = codec(version, compression=mode)
    sealed = sealer.seal_blobs(DATA, {blob_id(p): p for p in plaintexts})
    assert list(sealer.open_blobs(sealed)) == plaintexts
    assert len({blob.data[:16] for blob in sealed}) == len(sealed)
    assert {bool(b.uncompressed_length) for b in sealed} == {version == 2 and mode != "off"}


def test_one_bad_blob_in_a_batch_spoils_no_other():
    sealed = codec().seal_blobs(DATA, {blob_id(p): p for p in (b"a", b"b", b"c")})
    sealed[1] = SealedBlob(DATA, blob_id(b"x"), sealed[1].data, 1)
    first, second, third = codec().open_blobs(sealed)
    assert (first, third) == (b"a", b"c")
    assert "does not match its ID" in str(second)


def test_frames_that_do_not_state_their_size_are_read():
    frame = zstandard.ZstdCompressor(write_content_size=False).compress(b"{}")
    blob = SealedBlob(DATA, blob_id(b"{}"), KEY.seal(frame), 2)
    assert list(codec().open_blobs([blob, blob])) == [b"{}", b"{}"] == [codec().open_blob(blob)] * 2
    assert codec().open_file(KEY.seal(b"\x02" + frame), 100) == b"{}"


@pytest.mark.parametrize("states_size", [True, False])
def test_a_decompression_bomb_is_refused(states_size):
    bomb = zstandard.ZstdCompressor(write_content_size=states_size).compress(bytes(50 << 20))
    for claimed in (100, 2**32 - 1):
        blob = SealedBlob(DATA, bytes(32), KEY.seal(bomb), claimed)
        for batch in ([blob], [blob, blob]):
            assert all(isinstance(result, DamageError) for result in codec().open_blobs(batch))
    with pytest.raises(DamageError, match="limit of 1 MiB"):
        codec().open_file(KEY.seal(b"\x02" + bomb), 1 << 20)


@pytest.mark.parametrize("size", [5, 9 << 20])
def test_corruption_in_memory_is_caught_unless_verification_is_off(monkeypatch, size):
    blobs = {blob_id(b"a" * size): b"a" * size}
    assert codec().seal_blobs(DATA, blobs)
    real = codec_module.compress_all
    monkeypatch.setattr(codec_module, "compress_all", lambda _, level: real([b"b" * size], level))
    with pytest.raises(Error, match="corrupted in memory"):
        codec().seal_blobs(DATA, blobs)
    assert codec(verify=False).seal_blobs(DATA, blobs)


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
