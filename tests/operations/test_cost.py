"""Counts of requests, prices and estimates."""

import os
import uuid
from collections import Counter

import pytest

import cloudrestic
from cloudrestic.repository.storage.prices import Bill, Prices
from cloudrestic_backends.testing.faulty_proxy import faulty_proxy
from tests.support.repositories import PASSWORD, files, packs
from tests.support.trees import write

GIB = 1 << 30


def kind_of(exchange):
    method, path = exchange[:2]
    if method == "GET":
        is_listing = "list-type" in path or "?uploads" in path or "/o?" in path
        return "list" if is_listing else "head" if path.startswith("/storage") else "get"
    return (
        "delete" if method == "DELETE" or "?delete" in path else {"HEAD": "head"}.get(method, "put")
    )


@pytest.mark.parametrize("cloud", ["s3", "gs"])
def test_the_counts_are_those_that_a_proxy_sees(cloud, request, cli, source, out, monkeypatch):
    far = (
        request.getfixturevalue("s3").endpoint[7:]
        if cloud == "s3"
        else request.getfixturevalue("gcs")
    )
    with faulty_proxy(far, share=0) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{proxy.address}")
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{proxy.address}")
        flags = [
            "-r",
            f"{cloud}://backups/{uuid.uuid4().hex}",
            "-o",
            f"{cloud}.multipart-threshold=5M",
        ]
        write(source, {"f": os.urandom(7 << 20), "g": os.urandom(9000)})
        for line in (
            "backup --init .",
            f"restore latest -t {out}",
            "check --read-data",
            "forget latest",
            "prune",
        ):
            proxy.seen.clear()
            documents = cli(*flags, "--json", *line.split()).documents
            assert line.startswith("forget") or documents[-1]["traffic"] == {
                "requests": Counter(map(kind_of, proxy.seen)),
                "bytes_sent": sum(exchange.bytes_sent for exchange in proxy.seen),
                "bytes_received": sum(exchange.bytes_received for exchange in proxy.seen),
            }, line


def test_every_try_counts(s3):
    with faulty_proxy(s3.endpoint[7:], share=0.3, faults=["503"]) as proxy:
        url = f"s3:http://{proxy.address}/backups/{uuid.uuid4().hex}"
        with cloudrestic.init(url, password=PASSWORD) as repo:
            assert (
                sum(repo.traffic.requests.values()) == proxy.counts.total() > proxy.counts["none"]
            )


def test_other_stores_count_their_calls(hooks, cli, source):
    write(source, {"f": "1"})
    said = cli("-r", hooks.url, "-v", "backup", ".").out
    calls = Counter(verb.replace("stat", "head") for verb, _ in hooks.requests)
    assert "requests: " + ", ".join(f"{calls[kind]} {kind}" for kind in sorted(calls)) in said


def test_a_bill_adds_up():
    bill = Bill(Prices(None), "s3")
    for _ in range(1000):
        bill.thaw("DEEP_ARCHIVE", GIB, "bulk", 30)
        bill.read("DEEP_ARCHIVE", GIB)
        bill.delete("GLACIER_IR", GIB, 30)
        bill.at("gs").write("ARCHIVE", GIB)
    estimate = bill.estimate()
    assert estimate.parts == pytest.approx(
        {"requests": 0.0754, "retrieval": 2.5, "thawed copy": 23, "egress": 90, "early deletion": 8}
    )
    assert (estimate.total, estimate.monthly) == pytest.approx((123.5754, 1.2 - 4))
    assert all(word in str(estimate) for word in ("estimated", "2026-12", "2.80 a month less"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_cost_goes_by_class_and_by_the_users_prices(repo, cli, source, encoding):
    assert repo.cost().restore is None
    write(source, {"f": os.urandom(100_000)})
    repo.backup(".")
    own = f'currency = "€"\r\n[s3]\r\negress = 0\r\n[s3.GLACIER]\r\nstorage = {GIB // 2}\r\n'
    (source / "p.toml").write_bytes(own.encode(encoding))
    words = ["cost", "--prices", "p.toml", "--storage-class", "glacier"]
    (summary,) = cli(*words, "--json").documents
    cold, warm = summary["classes"]
    size = packs(repo, "data")[0].stat().st_size
    assert cold == {
        "storage_class": "GLACIER",
        "files": 1,
        "size": size,
        "monthly": (size + 40960) / 2,
    }
    assert warm["files"] == len(files(repo, "")) - 2
    assert summary["restore"]["parts"].keys() == {"requests", "retrieval", "thawed copy"}
    assert all(text in cli(*words).out for text in ("€ a month", "estimates", "p.toml"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[s3.GLACIER]\nstorag = 1", "storag"),
        ("[s3.glacier]\nstorage = -1", "[s3.GLACIER]"),
        ("s3 = 1", "s3"),
        ("[gs]\negress = -1", "egress"),
        ("=", "TOML"),
    ],
)
def test_a_mistake_in_the_prices_is_named(cli, source, text, complaint):
    write(source, {"p.toml": text})
    assert complaint in cli("cost", "--prices", "p.toml", code=1).err


def test_the_dry_run_of_a_mirror_prices_both_ends(repo, source, s3_url, tmp_path):
    write(source, {"f": os.urandom(100_000)})
    repo.backup(".")
    dry = cloudrestic.MirrorOptions(dry_run=True)
    up = cloudrestic.mirror(repo.url, s3_url, dry).cost
    assert (up.parts.keys(), up.monthly) == (
        {"requests"},
        pytest.approx(0.023 * 102_000 / GIB, 0.05),
    )
    assert cloudrestic.mirror(repo.url, s3_url).cost is None
    down = cloudrestic.mirror(s3_url, tmp_path / "back", dry).cost
    assert (down.monthly, down.parts["egress"]) == (0, pytest.approx(up.monthly / 0.023 * 0.09))
    assert cloudrestic.mirror(repo.url, tmp_path / "other", dry).cost is None


def test_a_class_in_lower_case_keeps_its_other_prices(tmp_path):
    write(tmp_path, {"p.toml": "date = 2027-03-01\n[s3.deep_archive]\nstorage = 0.002"})
    deep = Prices(tmp_path / "p.toml").of("s3", "DEEP_ARCHIVE")
    assert (deep.storage, deep.minimum_days) == (0.002, 180)
