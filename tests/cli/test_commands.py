"""Flags, environment and output of the commands."""

import json
import os
import re

import pytest

from cloudrestic.cli.main import COMMANDS
from tests.support.cli import process
from tests.support.mock_s3 import running_mock_s3
from tests.support.repositories import PASSWORD, files
from tests.support.trees import describe, listing, stored, write


@pytest.fixture(autouse=True)
def data(source):
    write(source, {"d/a.txt": "aaa", "d/sub/b.log": "b", "e": "ee"})


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_with_an_example(cli, name):
    assert name in cli("--help").out
    assert re.search(rf"Example:\s+cloudrestic .*{name}", cli(name, "-h").out)
    assert cli("help", name).out == cli(name, "--help").out


@pytest.mark.parametrize(
    "line",
    [
        "--tag x -q backup d",
        "backup d -q --tag=x",
        "-q -H=h backup --tag x -- d",
        "backup -qf -n --dry-run=true -n=false --tag x d",
        "backup d --verbose=2 --verbose=0 --json=false --quiet=true --tag x --time= --files-from=",
    ],
)
def test_flags_stand_anywhere_and_in_any_spelling(cli, repo, line):
    assert cli(*line.split()).out == ""
    assert repo.snapshot().tags == ("x",)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("-q", "no command"),
        ("nonsense", "no command 'nonsense'"),
        ("--password hunter2 snapshots", "No such option"),
        ("backup --for d", "No such option"),
        ("backup", "nothing to back up"),
        ("backup nothing", "cannot find nothing"),
        ("backup d --stdin", "cannot be used with paths"),
        ("backup d -q -v", "cannot be used together"),
        ("backup d --time yesterday", "is not a time"),
        ("backup d --exclude-larger-than 1X", "is not a size"),
        ("backup d --retry-lock 5", "is not a duration"),
        ("backup d --pack-size 3", "4 to 128"),
        ("backup d --compression some", "is not one of"),
        ("backup d -e [", "is not valid"),
        ("backup d --exclude-file nothing", "cannot read the pattern file"),
        ("backup d -g colour", "cannot group by"),
        ("backup d --parent ffff", "no snapshot has an ID"),
        ("backup d --init -n", "cannot be used with --dry-run"),
        ("backup d -o local.connections=1 -o local.connections=2", "twice"),
        ("backup d -o local.layout=flat", "default or s3legacy"),
        ("backup d -r memory:x", "would be lost when this command ends"),
        ("restore latest", "--target"),
        ("restore latest -t out", "has no snapshot"),
        ("restore latest -t out -i a -e b", "cannot be used together"),
        ("restore latest -t out --delete --include=", "is empty"),
        ("check --read-data --read-data-subset 1/2", "cannot be used together"),
        ("cat snapshot", "takes an ID"),
        ("cat blob abc", "all 64 hex digits"),
        ("init", "already"),
    ],
)
def test_bad_input_names_its_cause_and_the_next_step(cli, repo, line, complaint):
    run = cli(*line.split(), code=1)
    assert re.fullmatch(r"error: .+\nhint: .+\n", run.err)
    assert complaint in run.err
    assert "hunter2" not in run.err
    assert files(repo, "snapshots") == files(repo, "locks") == []


def test_init_takes_a_version_and_another_repositorys_chunker(cli, repo, tmp_path, monkeypatch):
    new = tmp_path / "new"
    monkeypatch.setenv("RESTIC_FROM_PASSWORD", PASSWORD)
    flags = ["--repository-version", "1", "--copy-chunker-params", "--from-repo", repo.url]
    (created,) = cli("-r", new, "init", "--json", *flags).documents
    config, model = (json.loads(cli("-r", url, "cat", "config").out) for url in (new, repo.url))
    assert created == {"message_type": "initialized", "id": config["id"], "repository": str(new)}
    assert (config["version"], config["chunker_polynomial"]) == (1, model["chunker_polynomial"])


def test_backup_init_creates_the_repository_only_the_first_time(cli, tmp_path):
    cli("-r", tmp_path / "new", "backup", "--init", "nothing", code=1)
    assert not (tmp_path / "new").exists()
    assert "created" in cli("-r", tmp_path / "new", "backup", "--init", "d").out
    assert "using parent" in cli("-r", tmp_path / "new", "backup", "--init", "d").out


def test_backup_reads_its_settings_from_the_environment(cli, repo, monkeypatch):
    settings = {"HOST": "h", "COMPRESSION": "off", "FEATURES": "device-id-for-hardlinks"}
    for name, value in settings.items():
        monkeypatch.setenv(f"RESTIC_{name}", value)
    cli("backup", "e", "--tag", "a, b", "--tag", "c")
    assert (repo.snapshot().hostname, repo.snapshot().tags) == ("h", ("a", "b", "c"))
    assert dict(repo.ls("latest"))[b"/e"].device_id == 0
    index = json.loads(cli("cat", "index", cli("list", "index").out[:8]).out)
    blobs = {blob["type"]: blob for pack in index["packs"] for blob in pack["blobs"]}
    assert ["uncompressed_length" in blobs[type] for type in ("data", "tree")] == [False, True]
    monkeypatch.setenv("RESTIC_HOST", "other")
    assert cli("snapshots", "--json").documents == [[]]
    assert len(cli("snapshots", "--json", "--host", "").documents[0]) == 1


def test_standard_input_and_commands_can_be_backed_up(cli, repo, out):
    process("backup", "--stdin", "--stdin-filename", "in", input=b"piped")
    cli("restore", "latest", "-t", out)
    cli("backup", "--stdin-from-command", "--", "echo", "-n", "--json=false")
    cli("restore", "latest", "-t", out)
    assert [(out / name).read_text() for name in ("in", "stdin")] == ["piped", "--json=false"]
    assert "empty" in process("backup", "--stdin", code=1).err
    process("backup", "--files-from", "-", input=b"d/*.txt\n")
    assert stored(repo) == ["d", "d/a.txt"]


def test_helper_programs_cannot_consume_the_data_on_standard_input(cli, tmp_path, monkeypatch):
    def greedy(name, answer):
        (tmp_path / name).write_text(f"head -c 4096 >/dev/null; echo '{answer}'")
        return f"sh {tmp_path / name}"

    keys = json.dumps({"Version": 1, "AccessKeyId": "helped", "SecretAccessKey": "b"})
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {greedy('aws', keys)}")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    data = b"".join(b"%d\n" % n for n in range(9000))
    with running_mock_s3() as mock:
        flags = ["-r", mock.url, "--password-command", greedy("password", "secret")]
        process(*flags, "backup", "--init", "--stdin", input=data)
        assert "Credential=helped/" in mock.requests[0].headers["Authorization"]
        assert process(*flags, "dump", "latest", "stdin").raw == data


def test_a_partial_backup_exits_with_3_and_says_so_in_json(cli):
    run = cli("backup", "d", "nothing", "--json", code=3)
    assert run.documents[-1]["snapshot_id"]
    error, last = map(json.loads, run.err.splitlines())
    assert (error["message_type"], error["during"], error["item"]) == (
        "error",
        "archival",
        "nothing",
    )
    assert (last["message_type"], last["code"]) == ("exit_error", 3)


def test_snapshots_are_filtered_grouped_and_limited(cli):
    for year, flags in enumerate(["d --tag a,b", "d --tag a", "e", "d e -H other"], 2001):
        cli("backup", *flags.split(), "--time", f"{year}-06-01 00:00:00")

    def years(*flags):
        return [int(s["time"][3]) for s in cli("snapshots", "--json", *flags).documents[0]]

    assert years() == [1, 2, 3, 4]
    assert years("--tag", "a,b") == [1]
    assert years("--tag", "b", "--tag", "") == [1, 3, 4]
    assert years("--path", "d", "--path", os.path.abspath("e")) == years("latest") == [4]
    assert years("--latest", "1") == [2, 3, 4]
    assert years("latest", "ffffffff", "--tag", "a") == [2]
    table = cli("snapshots", "-g", "host", "-c").out
    assert "snapshots for (host [other]):" in table
    assert "3 snapshots" in table


def test_restore_takes_pattern_files_and_reports_each_item(cli, source, out):
    cli("backup", ".")
    write(source, {"patterns": "# comment\n*.LOG\n"})
    write(out, {"d/sub/old.log": ""})
    run = cli("restore", "latest", "-t", out, "--iinclude-file", "patterns", "--delete", "-vv")
    assert listing(out) == ["d", "d/sub", "d/sub/b.log"]
    assert f"deleted   {out}/d/sub/old.log" in run.out
    assert "Restored 3 files/dirs (1 B)" in run.out


def test_ls_sorts_and_writes_ncdus_format(cli):
    cli("backup", ".")
    by_size = cli("ls", "-q", "latest", "-s", "size", "--reverse").out.split()
    assert by_size[:3] == ["/d/a.txt", "/e", "/d/sub/b.log"]

    def names(item):
        return list(map(names, item)) if isinstance(item, list) else item["name"]

    whole, part = (json.loads(cli("ls", "latest", "--ncdu", *f).out)[3] for f in ([], ["/d/sub"]))
    assert names(whole) == ["/", ["d", "a.txt", ["sub", "b.log"]], "e"]
    assert names(part) == ["/", ["d", ["sub", "b.log"]]]


def test_names_and_tags_cannot_act_on_the_terminal(cli, source, out):
    evil = "x\x1b]0;title\x07\n\x9b\u202e"
    write(source, {f"{evil}/{evil}": "1"})
    os.symlink(evil, "link")
    runs = [
        cli("backup", "-vv", evil, "link", f"{evil}-missing", "--tag", evil, "-H", evil, code=3),
        cli("snapshots", "-g", "host,paths,tags"),
        cli("ls", "-l", "latest"),
        cli("ls", "--json", "latest"),
        cli("restore", "latest", "-t", out, "-vv"),
        cli("-r", f"./{evil}", "snapshots", code=10),
    ]
    for run in runs:
        assert "title" in run.out + run.err
        assert all(line.isprintable() for line in (run.out + run.err).split("\n"))
    assert describe(out).items() <= describe(source).items()
