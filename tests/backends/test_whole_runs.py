"""The commands on every store, also when one request in five goes wrong."""

import re

import pytest

from cloudrestic.runtime.job import Job
from cloudrestic_backends import open_store
from cloudrestic_backends.testing.conformance import save
from cloudrestic_backends.testing.faulty_proxy import FAULTS, faulty_proxy
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.places import KINDS
from tests.support.servers import program
from tests.support.trees import MIB, describe, write

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def data(source):
    write(source, {"big": 30 * MIB, **{f"d{n % 3}/{n}": 2000 for n in range(30)}})


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "memory"])
def test_every_command_works(cli, new_place, source, out, kind):
    flags = new_place(kind).flags
    cli(*flags, "snapshots", code=10)
    assert "failed" not in cli(*flags, "doctor").out
    cli(*flags, "backup", "--init", ".")
    assert "0 changed,    31 unmodified" in cli(*flags, "backup", ".").out
    cli(*flags, "--no-cache", "restore", "latest", "-t", out)
    assert describe(out) == describe(source)
    (source / "big").unlink()
    cli(*flags, "backup", ".")
    pruned = cli(*flags, "forget", "--keep-last", "1", "--prune").out
    assert re.search(r"total prune: +[1-9]", pruned)
    assert cli(*flags, "repair", "index", "--read-all-packs").err == ""
    assert "in no index" not in cli(*flags, "check", "--read-data").out
    assert cli(*flags, "unlock").out == cli(*flags, "list", "locks").out == ""


@pytest.mark.parametrize("kind", ["sftp", "rest", "rclone"])
def test_restic_reads_the_same_location(cli, restic, new_place, source, out, kind):
    place = new_place(kind)
    cli(*place.flags, "backup", "--init", ".")
    flags = place.flags[2:]
    if kind == "sftp":  # Old restic has no sftp.args.
        port = place.url.split(":")[2].partition("/")[0]
        command = f"{program('ssh')} 127.0.0.1 -p {port} {place.options['sftp.args']} -s sftp"
        flags = [f"-osftp.command={command}"]
    restic.run(place.url, *flags, "restore", "latest", "-t", out)
    assert describe(out) == describe(source)


@pytest.fixture
def behind_proxy(request, new_place, monkeypatch):
    monkeypatch.setattr(Job, "sleep", lambda job, seconds: job.clock.wait(0.01, job.stopping))
    url = new_place(request.param).url
    if request.param == "gcs":
        upstream = request.getfixturevalue("gcs")
    else:
        upstream = url.split("//")[1].partition("/")[0].rpartition("@")[2]
    with faulty_proxy(upstream, share=0.2, seed=1) as proxy:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{proxy.address}")
        yield url.replace(upstream, proxy.address), proxy


@pytest.mark.parametrize("behind_proxy", ["seaweed", "gcs", "rest", "serve"], indirect=True)
def test_backup_and_restore_outlast_a_faulty_network(cli, behind_proxy, source, out):
    url, proxy = behind_proxy
    flags = ["-r", url, "--stuck-request-timeout", "2s", "--no-cache", "--pack-size", "6"]
    flags += [
        "-os3.multipart-threshold=6M",
        "-os3.part-size=5M",
        "-ogs.multipart-threshold=7M",
        "-ogs.part-size=4M",
    ]
    cli(*flags, "backup", "--init", ".")
    cli(*flags, "restore", "latest", "-t", out)
    cli(*flags, "check", "--read-data")
    assert describe(out) == describe(source)
    assert all(proxy.counts[fault] for fault in FAULTS)
    proxy.share = 0
    assert not [
        i.key for i in open_store(url).list() if i.key.startswith(("locks/", "cloudrestic/"))
    ]


@pytest.mark.parametrize("behind_proxy", ["gcs"], indirect=True)
def test_a_listing_of_many_pages_is_whole_though_most_requests_fail(behind_proxy):
    url, proxy = behind_proxy
    proxy.share, proxy.faults = 0, ["503", "reset", "cut body"]
    store = ReliableStore(open_store(url), Retry(sleep=lambda _: None))
    keys = sorted(save(store, "index", b"%d" % n) for n in range(1100))
    proxy.share = 0.7
    assert sorted(info.key for info in store.list("index/")) == keys
    assert proxy.counts["503"]
