"""Snapshots through fsspec, a mount and dump."""

import errno
import io
import os
import random
import signal
import subprocess
import zipfile

import fsspec
import pytest

import cloudrestic
from cloudrestic import BackupOptions, Snapshot
from cloudrestic.views.mounting.layout import arrange, go_time
from cloudrestic_backends.wrappers.reliable import ReliableStore
from tests.support.cli import COMMAND
from tests.support.repositories import PASSWORD, crafting, damage, packs
from tests.support.trees import MIB, make_awkward, write


@pytest.fixture
def fs(repo):
    return fsspec.filesystem("cloudrestic", repository=repo.url, password=PASSWORD)


@pytest.fixture
def fetched(monkeypatch):
    sizes, received = [], ReliableStore._received
    monkeypatch.setattr(
        ReliableStore, "_received", lambda *a: sizes.append(len(a[1])) or received(*a)
    )
    return sizes


@pytest.fixture
def mount_point(tmp_path):
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("needs /dev/fuse")
    (tmp_path / "mnt").mkdir()
    return tmp_path / "mnt"


def test_pandas_reads_a_csv_and_pyarrow_fetches_little_for_one_column(s3_url, source, fetched):
    import numpy
    import pandas
    import pyarrow.parquet

    columns = {f"c{n}": numpy.random.default_rng(n).random(250_000) for n in range(40)}
    write(source, {"data/sales.csv": "item,count\npen,2\nink,5\n"})
    table = pyarrow.table(columns)
    pyarrow.parquet.write_table(table, "wide.parquet", compression=None, use_dictionary=False)
    with cloudrestic.init(s3_url, password=PASSWORD) as repo:
        repo.backup(".")
    options = {"repository": s3_url, "password": PASSWORD}
    sales = pandas.read_csv("cloudrestic://latest/data/sales.csv", storage_options=options)
    assert sales["count"].sum() == 7
    fetched.clear()
    fs = fsspec.filesystem("cloudrestic", **options)
    read = pyarrow.parquet.read_table("latest/wide.parquet", columns=["c7"], filesystem=fs)
    assert read["c7"].equals(table["c7"])
    assert 2_000_000 <= sum(fetched) < os.path.getsize("wide.parquet") / 4


def test_ls_glob_info_and_symlinks(repo, source, fs):
    write(source, {"d/a.csv": "1", "d/e/b.csv": "22", "c.txt": "line\nline"})
    for name, target in {
        "near": "d/a.csv",
        "up": "../../c.txt",
        "self": "self",
        "d/loop": "..",
        "out": "/etc/passwd",
    }.items():
        os.symlink(target, source / name)
    id = repo.backup(".").snapshot.short_id
    assert fs.ls("", detail=False) == [id, "latest"]
    assert fs.glob("latest/**/*.csv") == ["latest/d/a.csv", "latest/d/e/b.csv"]
    assert (fs.info(f"/{id}/d/e/b.csv")["size"], fs.isdir("cloudrestic://latest/d/")) == (2, True)
    assert (fs.cat("latest/near"), fs.cat("latest/d/loop/up")) == (b"1", b"line\nline")
    assert fs.open("latest/c.txt").readlines() == [b"line\n", b"line"]
    for path in (
        "latest/nothing",
        "latest/out",
        "ffffffff/c.txt",
        "latest/self",
        "latest/d",
        "latest/c.txt/x",
    ):
        with pytest.raises(OSError, match=path):
            fs.open(path)
    for change in (
        lambda: fs.pipe("latest/x", b""),
        lambda: fs.rm("latest/c.txt"),
        lambda: fs.mkdir("x"),
    ):
        with pytest.raises(OSError) as raised:
            change()
        assert raised.value.errno == errno.EROFS
    assert repo.file_ids("lock") == []


def test_any_range_of_a_file_reads_right_beside_a_backup_and_a_prune(repo, source, fs):
    write(source, {"f": 9 * MIB, "gone": 9 * MIB})
    data, chance = (source / "f").read_bytes(), random.Random(1)
    repo.backup(".")
    file = fs.open("latest/f")
    os.unlink("gone")
    write(source, {"new": "x"})
    repo.backup(".")
    repo.forget(cloudrestic.ForgetOptions(keep_last=1))
    assert repo.prune().packs_repacked
    for _ in range(60):
        start, length = chance.randrange(10 * MIB), chance.choice([0, 1, 5000, 3 * MIB])
        assert (file.seek(start), file.read(length)) == (start, data[start : start + length])
    assert fs.cat("latest/new") == b"x"


def test_damage_is_an_error_and_leaves_no_archive_that_looks_whole(cli, repo, source, fs, out):
    write(source, {"d/f": 3 * MIB})
    repo.backup(".")
    damage(packs(repo, "data")[0])
    with pytest.raises(cloudrestic.DamageError):
        fs.cat("latest/d/f")
    out.write_text("kept")
    cli("dump", "latest", "/d", "--target", out, code=1)
    assert (out.read_text(), list(out.parent.glob("*.partial"))) == ("kept", [])
    assert not zipfile.is_zipfile(io.BytesIO(cli("dump", "latest", "/", "-a", "zip", code=1).raw))


def test_gnu_tar_unpacks_a_dump_to_what_was_backed_up(cli, repo, source, out, tmp_path):
    make_awkward(source)
    repo.backup(".")
    assert "leaving out the fifo" in cli("dump", "latest", "/", "-t", tmp_path / "t.tar").err
    out.mkdir()
    subprocess.run(["tar", "-xpf", tmp_path / "t.tar", "--xattrs", "--acls"], cwd=out, check=True)
    excluded = [f"-x{name}" for name in os.listdir(source) if not os.path.lexists(out / name)]
    assert len(excluded) <= 4
    subprocess.run(["diff", "-r", "--no-dereference", *excluded, source, out], check=True)
    for name, xattr in (("text", "user.z"), ("zeros", "system.posix_acl_access")):
        assert os.getxattr(out / name, xattr) == os.getxattr(source / name, xattr)
    assert (out / "text").stat().st_mtime_ns == (source / "text").stat().st_mtime_ns
    with zipfile.ZipFile(io.BytesIO(cli("dump", "latest", "names", "-a", "zip").raw)) as zip:
        assert (zip.testzip(), len(set(zip.namelist()))) == (
            None,
            len(os.listdir(source / "names")),
        )


def test_a_name_that_leads_out_gets_into_no_archive_or_listing(cli, repo, fs):
    with crafting(repo) as craft:
        craft.root = craft.tree(
            craft.file(b"..", b"x"), craft.file(b"a/b", b"x"), craft.file(b"ok")
        )
    assert "is not allowed" in cli("dump", "latest", "/", code=1).err
    assert fs.ls("latest", detail=False) == ["latest/ok"]


def test_a_mounted_snapshot_equals_its_source(repo, source, mount_point):
    make_awkward(source)
    id = repo.backup(".", BackupOptions(host="h", tags=["t/.."])).snapshot.short_id
    command = [*COMMAND, "-r", repo.url, "mount", mount_point]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as mounted:
        try:
            assert b"Now serving" in mounted.stdout.readline(), mounted.stderr.read()
            special = [
                f"-x{p.name}"
                for p in source.iterdir()
                if p.exists() and not (p.is_file() or p.is_dir())
            ]
            for way in (f"ids/{id}", "tags/t_../latest/"):
                words = ["diff", "-r", "--no-dereference", *special, source, f"{mount_point}/{way}"]
                subprocess.run(words, check=True)
            ours, theirs = mount_point / "hosts/h/latest/text", source / "text"
            for fact in ("st_mode", "st_uid", "st_mtime_ns", "st_size"):
                assert getattr(ours.stat(), fact) == getattr(theirs.stat(), fact)
            assert os.getxattr(ours, "user.z") == b"\0\xff"
            with pytest.raises(OSError, match="Read-only"):
                ours.write_text("x")
            assert len(repo.file_ids("lock")) == 1
        finally:
            mounted.send_signal(signal.SIGINT)
        assert (mounted.wait(30), b"Traceback" in mounted.stderr.read()) == (0, False)
    assert (os.listdir(mount_point), repo.file_ids("lock")) == ([], [])


def test_a_mount_reports_damage_as_an_io_error(repo, source, mount_point):
    write(source, {"f": 1000})
    repo.backup(".")
    damage(packs(repo, "data")[0], at=0.1)
    with cloudrestic.mount(repo, mount_point):
        read = subprocess.run(["cat", mount_point / "snapshots/latest/f"], capture_output=True)
    assert (read.stdout, b"Input/output error" in read.stderr) == (b"", True)
    with (
        pytest.raises(cloudrestic.InputError, match="hide the repository"),
        cloudrestic.mount(repo, source.parent),
    ):
        pass


def test_templates_give_each_snapshot_a_place():
    def made(digit, **fields):
        return Snapshot(
            id=digit * 64, time_ns=1136239445 * 10**9, utc_offset=-25200, tree="", **fields
        )

    a, b = made("a", hostname="..", tags=("x", "y")), made("b", hostname="..")
    for layout in ("2006-01-02T15:04:05Z07:00", "Mon Jan _2 3:04PM -0700 06", "15:04:05.000"):
        assert go_time(a, layout) == layout.replace("Z", "-").replace("_", " ")
    assert arrange([a, b], ["%h/%T", "tags/%t/%i", "empty/%t"], "2006/01") == {
        b"__": {b"2006": {b"01": a, b"01-1": b}, b"latest": b"2006/01-1"},
        b"tags": {b"x": {b"aaaaaaaa": a}, b"y": {b"aaaaaaaa": a}},
        b"empty": {b"x": a, b"y": a},
    }
