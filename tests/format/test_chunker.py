"""The chunker cuts files where restic does."""

import hashlib
import io
import random
from pathlib import Path

import pytest

from cloudrestic.format.chunker import MIN_CHUNK, Chunker
from cloudrestic.format.polynomial import is_irreducible, random_polynomial
from cloudrestic.native import Rabin

P = 0x3DA3358B4DC173
S = hashlib.shake_128(b"cloudrestic").digest(6 << 20)


def remainder(value, polynomial):
    while (shift := value.bit_length() - 54) >= 0:
        value ^= polynomial << shift
    return value


def reference_cuts(data, polynomial):
    """Every position after 64 bytes whose fingerprint ends in 20 zero bits, in plain Python."""
    leaving = [remainder(byte << 504, polynomial) for byte in range(256)]
    overflow = [remainder(top << 53, polynomial) ^ top << 53 for top in range(256)]
    h = 0
    for position, byte in enumerate(data):
        if position >= 64:
            h ^= leaving[data[position - 64]]
        h = (h << 8 | byte) ^ overflow[h >> 45]
        if position >= 63 and not h & 0xFFFFF:
            yield position + 1


def cutting_window(chance, polynomial):
    """The fingerprint is linear, so the last bits of any window can be set to cancel it."""
    value = chance.getrandbits(512)
    return (value ^ remainder(value, polynomial) & 0xFFFFF).to_bytes(64)


def split(data, polynomial=P, most=lambda: 1 << 30):
    stream = io.BytesIO(data)
    return list(Chunker(polynomial).split(lambda buffer: stream.readinto(buffer[: most()])))


@pytest.mark.parametrize(
    ("data", "polynomial", "expected"),
    [
        (
            S,
            P,
            "1195564:bca282c6 628438:0b30cd74 545507:3ab8d67a 1516110:c4cb07bf 978517:cf7939e3"
            " 1427320:e50de48a",
        ),
        (S, 0x25B468838DCB75, "3528411:a81130b0 1350987:cc2e9b7a 1412058:00d41262"),
        (
            bytes(600000) + b"\x01" * (9 << 20),
            P,
            "524288:07854d2f 8388608:46378ba8 1124288:a07b796a",
        ),
    ],
    ids=["noise", "other polynomial", "extremes"],
)
@pytest.mark.parametrize("largest_read", [1 << 30, 70_000])
def test_the_cuts_are_restics_however_the_reads_fall(data, polynomial, expected, largest_read):
    chance = random.Random(1)
    chunks = split(data, polynomial, lambda: chance.randint(1, largest_read))
    assert " ".join(f"{len(c)}:{hashlib.sha256(c).hexdigest()[:8]}" for c in chunks) == expected


@pytest.mark.slow
@pytest.mark.parametrize("vectors", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_every_scan_finds_the_same_cuts_as_the_reference(seed, vectors):
    chance = random.Random(seed)
    polynomial = chance.choice([P, 0x25B468838DCB75])
    data = bytearray(chance.randbytes(150_000))
    for _ in range(1 + seed**2):
        position = chance.randrange(len(data) - 64)
        data[position : position + 64] = cutting_window(chance, polynomial)
    cuts = list(reference_cuts(data, polynomial))
    assert cuts
    rabin = Rabin(polynomial, vectors)
    assert rabin.uses_vectors == (vectors and " avx2 " in Path("/proc/cpuinfo").read_text())
    # Every distance to a cut, so that it falls on each place in each lane.
    for start in range(max(64, cuts[-1] - (70_000 if vectors else 30_000)), cuts[-1] + 2):
        expected = next((cut for cut in cuts if cut >= start), len(data))
        assert rabin.find_cut(data, start, len(data)) == expected
    for _ in range(2000):
        start, end = sorted(chance.sample(range(64, len(data)), 2))
        expected = next((cut for cut in cuts if start <= cut < end), end)
        assert rabin.find_cut(data[:end], start, end) == expected


@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_the_least_chunk_size_is_exact(offset):
    end = MIN_CHUNK + offset
    data = S[: end - 64] + cutting_window(random.Random(0), P) + S[:1000]
    assert [len(chunk) for chunk in split(data)] == ([len(data)] if offset < 0 else [end, 1000])


def test_an_empty_file_has_no_chunk():
    assert split(b"") == []


@pytest.mark.parametrize(("start", "end"), [(63, 100), (90, 80), (64, 101), (-1, 100)])
def test_the_scan_stays_inside_its_buffer(start, end):
    with pytest.raises(ValueError):
        Rabin(P).find_cut(bytes(100), start, end)


def test_irreducibility_agrees_with_the_known_counts():
    counts = [sum(map(is_irreducible, range(1 << d, 2 << d))) for d in range(2, 11)]
    assert counts == [1, 2, 3, 6, 9, 18, 30, 56, 99]
    assert random_polynomial().bit_length() == 54
