"""cloudrestic respects the safeguards that other backup programs rely on."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import ForgetOptions, RewriteOptions
from tests.support.cli import COMMAND
from tests.support.histories import contents, leave_garbage, plant_snapshot, replant
from tests.support.repositories import PASSWORD, inside
from tests.support.trees import write


def test_under_the_name_restic_the_version_is_the_one_whose_flags_we_take(tmp_path):
    ours = Path(sys.executable).with_name("cloudrestic")
    (link := tmp_path / "restic").symlink_to(ours)
    for program, version in ((link, "0.19.1"), (ours, cloudrestic.__version__)):
        text = subprocess.check_output([program, "version"], text=True)
        document = json.loads(subprocess.check_output([program, "version", "--json"]))
        assert re.search(r"restic ([\d.]+)[ -]", text)[1] == document["version"] == version
        assert text.startswith(f"{program.name} ")


def test_on_one_pipe_the_summary_comes_before_the_exit_error(repo, source):
    write(source, {"f": "x"})
    command = [*COMMAND, "-r", repo.url, "backup", "f", "missing", "--json", "-q"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    kinds = [json.loads(line)["message_type"] for line in done.stdout.splitlines()]
    assert (done.returncode, kinds) == (3, ["error", "summary", "exit_error"])


def test_forget_keeps_what_rustic_has_marked(cli, repo):
    marks = ["Never", {"After": "2999-01-01T00:00:00+01:00[Europe/Berlin]"}, {"After": "soon"}]
    expired = [{"After": "2001-01-01T00:00:00.5+00:00[UTC]"}, "NotSet"]
    old = [plant_snapshot(repo, "2020-01-01T00:00:00Z", delete=mark) for mark in marks + expired]
    newest = plant_snapshot(repo, "2021-01-01T00:00:00Z")
    assert "marked delete-never" in cli("forget", "--keep-last=1").out
    assert set(repo.file_ids("snapshot")) == {*old[:3], newest}
    assert "marked delete-never" in cli("forget", old[0], code=3).err
    cli("forget", "--host=h", "--unsafe-allow-remove-all")
    assert set(repo.file_ids("snapshot")) == set(old[:3])


def test_forget_keeps_each_label_apart(cli, repo):
    labels = [{"label": "db"}, {"label": "db"}, {"label": "mail"}, {}]
    ids = [
        plant_snapshot(repo, f"202{n}-01-01T00:00:00Z", **fields) for n, fields in enumerate(labels)
    ]
    groups = json.loads(cli("forget", "--keep-last=1", "--json").out)
    assert [group.get("label") for group in groups] == [None, "db", "mail"]
    assert set(repo.file_ids("snapshot")) == set(ids[1:])


def test_a_rewrite_does_not_replace_a_marked_snapshot(repo, source):
    write(source, {"a": "1", "b": "2"})
    marked = replant(repo, repo.backup(".").snapshot, delete="Never")
    with pytest.raises(cloudrestic.InputError, match="marked delete-never"):
        repo.rewrite(RewriteOptions(exclude=["a"], forget=True))
    assert repo.snapshots() == [marked]


def configure(repo, **fields):
    path, key = Path(repo.url, "config"), inside(repo).codec.key
    document = json.loads(key.unseal(path.read_bytes())) | fields
    path.chmod(0o600)
    path.write_bytes(key.seal(json.dumps(document).encode()))
    return document


@pytest.mark.parametrize(
    "command",
    [
        "forget latest",
        "forget --keep-last 1 --prune",
        "prune",
        "tag --add x",
        "rewrite --exclude a --forget",
        "repair index",
        "repair snapshots --forget",
        "recover",
    ],
)
def test_nothing_is_deleted_from_an_append_only_repository(cli, repo, source, command):
    leave_garbage(repo, source)
    configure(repo, append_only=True)
    before = contents(repo)
    assert "append-only" in cli(*command.split(), code=1).err
    assert contents(repo) == before
    cli("backup", ".")
    cli("prune", "--dry-run")


def test_a_repository_that_is_open_notices_the_mark(repo, source):
    leave_garbage(repo, source)
    configure(repo, append_only=True)
    with pytest.raises(cloudrestic.InputError, match="append-only"):
        repo.forget(ForgetOptions(snapshots=["latest"]))


def test_an_upgrade_keeps_the_fields_of_the_config_that_we_do_not_know(tmp_path):
    with cloudrestic.init(tmp_path / "old", password=PASSWORD, version=1) as repo:
        document = configure(repo, append_only=True, treepack_size=4096)
        repo.migrate("upgrade_repo_v2")
    with cloudrestic.open(tmp_path / "old", password=PASSWORD) as repo:
        assert json.loads(repo.cat("config")) == document | {"version": 2}
