"""cloudrestic reads vaults that Kopia wrote."""

import hashlib
import json
import os
import stat
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic.format.times import parse_time
from cloudrestic.vault.block_store import SHARDS, Arrangement, BlockStore
from cloudrestic.vault.identity import put_marker
from cloudrestic_backends import open_store
from tests.support.repositories import FIXTURES, require_shared_fixtures, unpack

FOLDER = FIXTURES.with_name("kopia-vault")
FIVE = [
    "encrypted-hmac-sha256-aes256-siv",
    "encrypted-hmac-sha512-384-aes256",
    "encrypted-hmac-sha512-aes256",
    "unencrypted-hmac-sha256-128",
    "unencrypted-hmac-sha256",
]
NAMES = [*FIVE, "colocated-defaults", "tiny-blocks", "inline-and-monthly", "june-2017"]


class Fixture:
    def __init__(self, name, folder):
        require_shared_fixtures(FOLDER)
        unpack(FOLDER / f"{name}.tar.gz", folder)
        manifest = json.loads((FOLDER / "manifest.json").read_text())
        self.facts, self.trees, root = manifest["fixtures"][name], manifest["trees"], folder / name
        is_separate = self.facts["layout"] == "separate"
        self.url = root / ("vault" if is_separate else "store")
        self.store = root / "repo" if is_separate else None
        key = self.facts.get("keyHex")
        self.secret = {"key": bytes.fromhex(key)} if key else {"password": self.facts["password"]}
        (folder / "secret").write_text(key or self.facts["password"])
        self.flags = {"key-file" if key else "password-file": folder / "secret"}
        self.flags |= {"store": self.store} if is_separate else {}

    def open(self):
        return cloudrestic.open_vault(self.url, store=self.store, **self.secret)

    def expected(self, path):
        if path in self.trees:
            return sorted(self.trees[path], key=lambda row: row["path"])
        (row,) = (row for row in self.trees["/srv/demo/tree"] if path.endswith(f"/{row['path']}"))
        return row["sha256"]


def rows(place):
    """Describe a folder in the manifest's form. For a single file, return only its hash."""
    if place.is_file():
        return hashlib.sha256(place.read_bytes()).hexdigest()
    found = []
    for path in place.rglob("*"):
        s = path.lstat()
        type = "symlink" if path.is_symlink() else "dir" if path.is_dir() else "file"
        row = {
            "path": str(path.relative_to(place)),
            "type": type,
            "mode": f"{stat.S_IMODE(s.st_mode):04o}",
        }
        row |= {"size": s.st_size, "sha256": rows(path)} if type == "file" else {}
        row |= {"target": os.readlink(path)} if type == "symlink" else {}
        found.append(row | {"mtime_ns": s.st_mtime_ns, "uid": s.st_uid, "gid": s.st_gid})
    return sorted(found, key=lambda row: row["path"])


@pytest.mark.parametrize("name", NAMES)
def test_each_restores_to_its_manifest_and_so_does_its_import(
    name, tmp_path, as_root, cli, repo, restic
):
    fixture = Fixture(name, tmp_path)
    facts = sorted(
        (parse_time(s["startTime"]), *s["source"].values()) for s in fixture.facts["snapshots"]
    )

    def facts_of(snapshots):
        return [((s.time_ns, s.utc_offset), s.hostname, s.username, *s.paths) for s in snapshots]

    with fixture.open() as vault:
        assert facts_of(vault.snapshots()) == facts
        assert vault.check().snapshots == len(facts)
        for snapshot in vault.snapshots():
            vault.restore(snapshot, out := tmp_path / snapshot.id)
            (path,) = snapshot.paths
            assert rows(
                out if path in fixture.trees else out / Path(path).name
            ) == fixture.expected(path)
    words = [
        "copy",
        "--json",
        "--from-repo",
        fixture.url,
        *(f"--from-{k}={v}" for k, v in fixture.flags.items()),
    ]
    assert [cli(*words).documents[-1]["snapshots_copied"] for _ in range(2)] == [len(facts), 0]
    assert facts_of(repo.snapshots()) == facts
    for snapshot in repo.snapshots():
        restic.run(repo.url, "restore", snapshot.id, "--target", out := tmp_path / snapshot.id)
        assert rows(out / snapshot.paths[0][1:]) == fixture.expected(snapshot.paths[0])
    restic.run(repo.url, "check", "--read-data", "--no-lock")


@pytest.mark.parametrize("name", NAMES)
def test_our_writer_arrives_at_kopias_root_and_blocks(name, tmp_path, as_root):
    fixture = Fixture(name, tmp_path)
    (empty := tmp_path / "empty").mkdir()
    with fixture.open() as theirs:
        put_marker(
            BlockStore(open_store(str(empty)), Arrangement(SHARDS)),
            theirs._opened.repository_format,
        )
        (sign,) = empty.rglob("*.f")
        for snapshot in theirs.snapshots():
            theirs.restore(snapshot, out := tmp_path / snapshot.id)
            manifest, (path,) = json.loads(snapshot.document), snapshot.paths
            source = out if path in fixture.trees else out / Path(path).name
            with cloudrestic.open_vault(fixture.url, store=empty, **fixture.secret) as ours:
                made = json.loads(ours.backup(source).snapshot.document)
            assert (made["root"], made["handle"]) == (manifest["root"], manifest["handle"])
            for count in ("dirCount", "fileCount", "totalSize", "bundleCount", "totalBundleSize"):
                assert made["stats"][count] == manifest["stats"][count] or source != out

    def blocks(folder):
        found = {"".join(p.relative_to(folder).parts): p for p in folder.rglob("*.f")}
        return {name: p.read_bytes() for name, p in found.items() if name[0] not in "HV"}

    sign.unlink()
    assert blocks(empty) == blocks(fixture.store or fixture.url)


def test_a_repository_that_has_moved_is_asked_for(tmp_path):
    fixture = Fixture(FIVE[0], tmp_path)
    with pytest.raises(cloudrestic.RepositoryNotFoundError, match="/srv/demo") as raised:
        cloudrestic.open_vault(fixture.url, **fixture.secret)
    assert "give its location as `store`" in raised.value.hint
