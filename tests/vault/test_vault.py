"""Backing up to a vault and restoring from it."""

import hashlib
import io
import json
import os
import shutil
import socket
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import cloudrestic
import cloudrestic.files.disk.source
from cloudrestic import DamageError
from cloudrestic.runtime.job import Job
from cloudrestic.vault import keys, manifests
from cloudrestic.vault.blocks import FORMATS
from cloudrestic.vault.ids import inline_id, parse_object_id
from cloudrestic.vault.object_writer import ObjectWriter
from cloudrestic.vault.objects import VaultObjectReader
from cloudrestic.vault.session import VaultSession
from tests.support.repositories import PASSWORD, damage
from tests.support.trees import describe, write

BIG = hashlib.shake_128(b"big").digest(100_000)


@pytest.fixture(autouse=True)
def cheap_vault_keys(monkeypatch):
    monkeypatch.setattr(keys, "_SCRYPT", keys.Cost(128, 1, 1))
    monkeypatch.setattr("cloudrestic.operations.vault.changes._COARSEST_CLOCK", 0)


@pytest.fixture
def vault(cli, source, tmp_path, monkeypatch):
    monkeypatch.setenv("RESTIC_REPOSITORY", str(tmp_path / "vault"))
    cli("vault", "init", "--store", tmp_path / "blocks")
    with cloudrestic.open_vault(tmp_path / "vault", password=PASSWORD) as opened:
        yield opened


def blocks(vault):
    return sorted(Path(vault.store_url).rglob("*.f"), key=lambda path: path.stat().st_size)


def shown(vault, id):
    vault.show(id, output := io.BytesIO())
    return output.getvalue()


def craft(vault, *entries):
    """Save a latest snapshot with these entries in its root."""
    text = json.dumps({"stream": "kopia:directory", "entries": entries}).encode()
    session = VaultSession(vault._opened, Job())
    stats = manifests.ManifestStats(dir_count=1)
    source, root = manifests.ManifestSource("h", "u", "/p"), store(vault, text)
    session.save(
        manifests.Manifest(source=source, start_time="2200-01-01T00:00:00Z", root=root, stats=stats)
    )


def store(vault, content):
    with ObjectWriter(VaultSession(vault._opened, Job())) as writer:
        return writer.write([content], may_inline=False)[0]


def listed(vault, *parts):
    entries, start = [], 0
    for length, id in parts:
        entries.append({"s": start, "l": length, "o": id})
        start += length
    return store(vault, json.dumps({"stream": "kopia:indirect", "entries": entries}).encode())[1:]


@pytest.mark.parametrize(
    ("where", "blocks_at"),
    [
        ("local", None),
        ("local", "gcs"),
        ("local", "seaweed"),
        ("seaweed", None),
        ("gcs", None),
        ("local", "sftp"),
    ],
)
def test_a_round_trip_with_the_vault_and_its_repository_on_any_store(
    cli, source, out, new_place, where, blocks_at
):
    write(
        source,
        {
            "d/small": "text",
            "d/e/empty": "",
            "big": BIG,
            "huge": BIG * 215 if where == "local" else "x",
        },
    )
    os.symlink("d/small", "link")
    flags, elsewhere = new_place(where).flags, blocks_at and new_place(blocks_at)
    flags += elsewhere.flags[2:] if elsewhere else []
    cli(*flags, "vault", "init", *(["--store", elsewhere.url] if elsewhere else []))
    made = cli(*flags, "vault", "backup", ".", "--json", "--description", "note").documents[-1]
    (snapshot,) = cli(*flags, "vault", "snapshots", "--json").documents[0]
    assert (snapshot["id"], snapshot["description"], made["files_new"]) == (
        made["snapshot_id"],
        "note",
        4,
    )
    cli(*flags, "vault", "restore", snapshot["short_id"], "--target", out)
    assert describe(out) == describe(source)
    assert "no errors" in cli(*flags, "vault", "check").out
    ids = {
        d["path"]: d["object_id"] for d in cli(*flags, "vault", "ls", "--json", "--ids").documents
    }
    assert cli(*flags, "vault", "show", ids["/d/small"]).raw == b"text"
    assert b"kopia:directory" in cli(*flags, "vault", "show", snapshot["handle"]).raw


@pytest.mark.parametrize("format", FORMATS)
def test_two_users_store_a_common_file_once_and_only_object_keys_keep_them_apart(
    cli, source, tmp_path, format, monkeypatch
):
    secret = os.urandom(70_000)
    write(source, {"ann/common": BIG, "ann/secret": secret, "bob/same": BIG, "ann.txt": PASSWORD})
    cli("-r", tmp_path / "ann", "vault", "init", "--format", format.lower())
    monkeypatch.setenv("RESTIC_PASSWORD", "bob has his own")
    said = cli(
        "-r",
        tmp_path / "bob",
        "vault",
        "init",
        "--join",
        tmp_path / "ann",
        "--from-password-file",
        "ann.txt",
    )
    cli("-r", tmp_path / "ann", "vault", "snapshots", code=12)
    ann = cloudrestic.open_vault(tmp_path / "ann", password=PASSWORD)
    bob = cloudrestic.open_vault(tmp_path / "bob", password="bob has his own")
    ann.backup("ann")
    assert bob.backup("bob").summary.data_added < 1000
    assert (
        [path.stat().st_size for path in blocks(bob)].count(len(BIG)) == len(bob.snapshots()) == 1
    )
    (id,) = (id for path, _, id in ann.ls() if path == b"/secret")
    name = id.partition(".")[0]  # All that a listing of the store tells.
    if FORMATS[format].has_object_keys:
        for guess in (name, f"{name}.{bob._opened.repository_format.master_key.hex()}"):
            with pytest.raises(DamageError):
                shown(bob, guess)
    else:
        assert shown(bob, name) == secret and "each user can read everything" in said.err
    assert any(secret in path.read_bytes() for path in blocks(bob)) == format.startswith("UN")


def test_a_backup_reads_only_what_has_changed_and_a_rename_shows(vault, source, out, monkeypatch):
    write(source, {"d/a": "1", "d/b": "2", "e/c": "3", "big": BIG, "twin": BIG[::-1]})
    for name in ("d/a", "d/b", "big", "twin"):
        os.utime(name, ns=(0, 0))
    time.sleep(0.02)
    vault.backup(".")
    read = []
    for method in ("read_small", "open"):
        real = getattr(cloudrestic.files.disk.source.DiskSource, method)

        def noting(self, files, *rest, real=real):
            read.append(files)
            return real(self, files, *rest)

        monkeypatch.setattr(cloudrestic.files.disk.source.DiskSource, method, noting)
    summary = vault.backup(".").summary
    assert (read, summary.files_unmodified, summary.data_added) == ([], 5, 0)
    os.rename("e/c", "e/renamed")
    for one, other in (("d/a", "d/b"), ("big", "twin")):
        for old, new in ((one, "x"), (other, one), ("x", other)):
            os.rename(old, new)
    vault.backup(".")
    vault.restore("latest", out)
    assert describe(out) == describe(source)


def test_what_the_format_cannot_hold_is_warned_about(vault, cli, source):
    write(source, dict.fromkeys(["f", "caf\udce9", "caf\udce8"], "1"))
    os.link("f", "g")
    os.mkfifo("fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    os.setxattr("f", "user.a", b"b")
    os.chmod("f", 0o4755)
    said = cli("vault", "backup", ".", code=3).err
    assert all(
        word in said
        for word in ("hard links", "fifos", "extended", "setuid", "U+FFFD", "clashes in UTF-8")
    )
    assert "sockets are left out: 2 in all" in said
    assert [path.decode() for path, *_ in vault.ls()] == ["/caf\ufffd", "/f", "/g"]


@pytest.mark.parametrize("how", ["flip", "cut", "gone"])
def test_a_damaged_block_is_named_and_never_restored_or_imported_and_can_be_mended(
    vault, cli, repo, source, out, how
):
    write(source, {"big": BIG, "small": "fine"})
    time.sleep(0.02)
    vault.backup(".")
    block, key = blocks(vault)[-1], next(id for path, _, id in vault.ls() if path == b"/big")[-64:]
    block.unlink() if how == "gone" else damage(block, how)
    for words in (
        ["vault", "check"],
        ["vault", "restore", "latest", "-t", out],
        [
            "-r",
            repo.url,
            "copy",
            "--from-repo",
            vault.url,
            "--from-password-command",
            f"echo {PASSWORD}",
        ],
    ):
        error = cli(*words, code=1).err
        assert str(block) in error and "/big" in error and key not in error
    assert (os.listdir(out), repo.snapshots()) == (["small"], [])
    cli("vault", "check", "--quick", code=int(how != "flip"))
    cli("vault", "backup", ".", *["--force"] * (how == "flip"))
    assert vault.check().snapshots == 2


def test_a_block_that_another_user_has_planted_is_not_trusted(vault, source, tmp_path):
    write(source, {"big": BIG})
    vault.backup(".")
    damage(blocks(vault)[-1])
    with cloudrestic.init_vault(tmp_path / "bob", password=PASSWORD, join=vault) as bob:
        bob.backup(".")
        assert bob.check().blocks == 1


@pytest.mark.parametrize("name", ["", ".", "..", "../outside", "a/b", "nul\0", "good"])
def test_a_bad_name_is_a_clear_error_and_leads_nowhere(vault, cli, repo, out, name):
    members = [{"name": name, "type": "f", "size": 1}]
    craft(
        vault,
        {"name": "good", "type": "f", "mode": "0600", "size": 1, "obj": "T1"},
        {"name": "b", "type": "b", "size": 1, "obj": "T2", "bundled": members},
    )
    for words in (["restore", "latest", "-t", out], ["ls"], ["check"]):
        assert "the name" in cli("vault", *words, code=1).err
    assert os.listdir(out) == ["good"] and not out.with_name("outside").exists()
    with pytest.raises(DamageError, match="the name"):
        repo.copy_from(vault)


def test_the_spellings_of_kopias_document_and_sections_are_read(vault, out):
    whole = f"L1{listed(vault, (5, store(vault, b'hello')), (6, 'B' + 'IHdvcmxk'))}"
    members = [{"name": "one", "type": "f", "size": "4"}, {"name": "two", "type": "f", "size": "7"}]
    craft(
        vault,
        {"name": "one", "type": "b", "size": "11", "obj": whole, "bundled": members},
        {"name": "cut", "type": "f", "size": 3, "obj": f"S1,99,S3,4,{whole}"},
    )
    vault.restore("latest", out)
    assert {path.name: path.read_text() for path in out.iterdir()} == {
        "one": "hell",
        "two": "o world",
        "cut": "o w",
    }


def test_what_does_not_add_up_or_never_ends_is_damage(vault, out, monkeypatch):
    monkeypatch.setattr("cloudrestic.vault.limits.PIECES", 5000)
    bomb = "B"
    for _ in range(9):
        bomb = "I1," + listed(vault, *[(0, bomb)] * 50)
    for entry, complaint in [
        ({"size": 0, "obj": bomb}, "too many parts"),
        ({"size": 1, "obj": "S0,1," * 99 + "Tx"}, "nested too deeply"),
        ({"size": 9, "obj": store(vault, b"short")}, "5 bytes, not 9"),
        ({"size": 9, "obj": "Tshort"}, "5 bytes where 9"),
        ({"size": 1, "obj": "D../../../etc/passwd"}, "not valid"),
        ({"type": "b", "size": 2, "obj": "Txy", "bundled": [{"name": "m", "size": 1}]}, "add up"),
    ]:
        craft(vault, {"name": "f", "type": "f"} | entry)
        with pytest.raises(cloudrestic.RestoreIncompleteError) as raised:
            vault.restore(vault.snapshots()[0], out)
        assert complaint in raised.value.result.problems[0].message
        next(Path(vault.url).glob("B*/*/*")).unlink()


@pytest.mark.parametrize(
    "content", [b"", b"abc", b"a\n", b"\0", "é".encode(), b"\xff" + b"a" * 99, b'"' * 9]
)
def test_an_inline_id_holds_its_content(content):
    assert parse_object_id(inline_id(content)) == content


def test_pbkdf2_gives_the_key_too():
    format = keys.VaultFormat("1", b"salt", "pbkdf2-sha256-100000", "AES256_GCM")
    assert format.key_from(b"password").hex().startswith("0394a2ede332c9a1")


def test_other_kinds_of_repository_and_bad_input_are_told_apart(
    vault, cli, repo, tmp_path, monkeypatch
):
    write(tmp_path, {"new/kopia.repository.f": "{}", "key": "zz"})
    modern = tmp_path / "new"
    for line, code, complaint in [
        (f"-r {modern} vault snapshots", 1, "Kopia's current format"),
        (f"-r {modern} vault init", 1, "Kopia's current format"),
        (f"vault snapshots --store {modern}", 1, "Kopia's current format"),
        (f"-r {repo.url} copy --from-repo {modern}", 1, "Kopia's current format"),
        (f"-r {repo.url} vault check", 10, "restic repository"),
        ("vault init", 1, "not empty"),
        (f"vault ls --key-file {tmp_path}/key", 1, "hex"),
        ("vault ls", 1, "no such snapshot"),
        ("vault show nonsense", 1, "not valid"),
        ("vault backup nothing", 1, "cannot read"),
        (f"vault restore latest -t {vault.store_url}/x", 1, "part of the repository"),
    ]:
        assert complaint in cli(*line.split(), code=code).err, line
    monkeypatch.setenv("RESTIC_PASSWORD", "short")
    assert "wrong password" in cli("vault", "snapshots", code=12).err
    assert "12 bytes" in cli("-r", tmp_path / "other", "vault", "init", code=1).err


@pytest.mark.parametrize("named", [".", "current"])
def test_a_directory_that_takes_the_place_of_its_twin_shows(vault, source, out, named):
    files = {"current/d/f": "1", "next/d/f": "2", "current/big": BIG, "next/big": BIG[::-1]}
    write(source, files)
    for name in files:
        os.utime(name, ns=(0, 0))
    time.sleep(0.02)
    vault.backup(named)
    shutil.rmtree("current")
    os.rename("next", "current")
    vault.backup(named)
    vault.restore("latest", out)
    assert describe(out) == describe(source / named)


def test_nothing_is_written_to_a_store_that_is_not_the_vaults(vault, cli, repo, source, tmp_path):
    write(source, {"big": BIG})
    write(tmp_path, {"password": PASSWORD})
    (empty := tmp_path / "empty").mkdir()
    join = ["--join", vault.url, "--from-password-file", tmp_path / "password"]
    for wrong in (empty, repo.url):
        for words in (["vault", "backup", "."], ["-r", tmp_path / "bob", "vault", "init", *join]):
            assert "not this vault's" in cli(*words, "--store", wrong, code=10).err
        assert not list(Path(wrong).rglob("*.f"))
    assert not vault.snapshots() and not (tmp_path / "bob").exists()
    (sign,) = blocks(vault)
    vault.backup(".")
    sign.unlink()  # As Kopia's clean-up would.
    assert vault.backup(".").ok


def test_a_name_that_grows_too_long_as_utf8_is_shortened(vault, source, out):
    write(source, {"\udce9" * 100 + "/f": "1", "\udce8" * 100: "2"})
    vault.backup(".")
    vault.restore("latest", out)
    assert sorted(path.read_text() for path in out.rglob("*") if path.is_file()) == ["1", "2"]


def test_a_backup_writes_nothing_that_is_above_the_limits(vault, source, out, monkeypatch):
    monkeypatch.setattr("cloudrestic.vault.limits.LISTING", 20_000)
    write(source, {f"{folder}/{file}": "x" for folder in range(20) for file in range(20)})
    vault.backup(".")
    vault.restore("latest", out)
    assert describe(out) == describe(source)
    write(source, {f"many/{file}": "x" for file in range(400)})
    with pytest.raises(cloudrestic.InputError, match="many has too many entries"):
        vault.backup(".")
    monkeypatch.setattr("cloudrestic.vault.limits.PIECES", 10)
    vault._opened.repository_format.max_block_size = 100
    write(source, {"big": BIG})
    with pytest.raises(cloudrestic.InputError, match="too large"):
        vault.backup("big")
    assert len(vault.snapshots()) == 1


@pytest.mark.parametrize("has_room", [True, False])
def test_an_import_fetches_each_bundle_once(vault, repo, source, out, monkeypatch, has_room):
    write(source, {f"{number:02}": os.urandom(60_000) for number in range(36)})
    for number in range(36):
        os.utime(f"{number:02}", (0, number % 12 * 31 * 86400))
    vault.backup(".")
    for module in ("vault.objects", "operations.vault.importing"):
        monkeypatch.setattr(f"cloudrestic.{module}.KEPT_BYTES", 200_000)
    if not has_room:
        full = SimpleNamespace(TemporaryFile=partial(open, "/dev/full", "w+b"))
        monkeypatch.setattr("cloudrestic.operations.vault.spool.tempfile", full)
    fetched, fetch = [], VaultObjectReader._fetch
    monkeypatch.setattr(VaultObjectReader, "_fetch", lambda *a: fetched.append(a[1]) or fetch(*a))
    repo.copy_from(vault)
    assert (len(fetched) == len(set(fetched))) == has_room
    repo.restore(f"latest:{source}", out)
    assert describe(out) == describe(source)


def test_an_import_that_meets_damage_says_how_to_get_past_it(vault, repo, source):
    for content in (BIG * 2, BIG):
        write(source, {"big": content})
        vault.backup(".")
    blocks(vault)[-1].unlink()
    damaged, sound = vault.snapshots()
    with pytest.raises(DamageError, match=damaged.short_id) as raised:
        repo.copy_from(vault)
    assert raised.value.hint.endswith(sound.short_id)
    assert repo.copy_from(vault, cloudrestic.CopyOptions(snapshots=[sound.short_id])).copied


def test_show_takes_the_ids_that_ls_prints_and_a_damaged_handle_is_mended(vault, cli, source):
    write(source, {"d/f": "text"})
    handle = json.loads(vault.backup(".").snapshot.document)["handle"]
    id = cli("vault", "ls", "--ids").out.splitlines()[0].split()[1]
    assert b"kopia:directory" in cli("vault", "show", id).raw
    damage(Path(vault.url, f"{handle}.f"))
    assert handle in cli("vault", "show", handle, code=1).err
    vault.backup(".")
    assert b"kopia:directory" in shown(vault, handle)


def test_the_main_commands_tell_a_vault_and_leave_it_alone(vault, cli):
    assert "use the `cloudrestic vault` commands" in cli("snapshots", code=10).err
    assert "Kopia vault" in cli("init", code=1).err
    Path(vault.url, "format.f").unlink()
    assert "'format' is missing" in cli("vault", "snapshots", code=10).err
