"""Profiles, hooks, metrics, --as-path, ignore files, and the small commands."""

import codecs
import os
import re
import shlex
import signal
import subprocess

import click
import pytest

import cloudrestic
from cloudrestic.cli import main
from cloudrestic.cli.commands.options import OPTIONS
from cloudrestic_backends import LocationError, open_store
from tests.support.cli import COMMAND, process
from tests.support.repositories import PASSWORD
from tests.support.trees import stored, write

SAVED_AS = {
    "plain": str.encode,
    "bom-crlf": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}
ALARMS = 'run-on-failure = "echo ALARM $CLOUDRESTIC_RUN_EXIT_CODE"\nmetrics-file = "m.prom"'
PROFILE = """\
# Grüße
[other]
typo = "does no harm here"

[home]
repository = "{url}"
password-file = "password"
options.local.connections = 3

[home.backup]
sources = ["source/ü"]
exclude = ["*.tmp"]
host = "profile"
tag = "one"

[home.forget]
keep-last = 1
"""


@pytest.fixture
def profile(cli, repo, source, tmp_path, monkeypatch):
    write(tmp_path, {"password": PASSWORD, "source/ü/f": "1", "source/ü/f.tmp": "2"})
    monkeypatch.setenv("CLOUDRESTIC_PROFILE_FILE", str(tmp_path / "p.toml"))
    for name in ("REPOSITORY", "PASSWORD"):
        monkeypatch.delenv(f"RESTIC_{name}")

    def save(text=PROFILE, encode=os.fsencode):
        (tmp_path / "p.toml").write_bytes(encode(text.replace("{url}", repo.url)))

    save()
    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_profile_holds_a_whole_job(cli, repo, profile, source, form):
    profile(PROFILE, SAVED_AS[form])
    cli("-P", "home", "backup")
    cli("backup", "--profile=home")
    cli("-P", "home", "forget")
    (snapshot,) = repo.snapshots()
    assert (snapshot.paths, snapshot.tags) == ((f"{source}/ü",), ("one",))
    assert stored(repo)[-1].endswith("ü/f")


def test_flags_beat_the_environment_which_beats_the_profile(
    cli, repo, profile, tmp_path, monkeypatch
):
    def host(*flags):
        cli("-P", "home", "backup", *flags)
        return repo.snapshot().hostname

    assert host() == "profile"
    monkeypatch.setenv("RESTIC_HOST", "environment")
    assert (host(), host("--host", "flag", "ü/f.tmp")) == ("environment", "flag")
    assert stored(repo) == ["ü", "ü/f.tmp"]
    assert (
        "cannot be '0'" in cli("-P", "home", "snapshots", "-o", "local.connections=0", code=1).err
    )
    monkeypatch.setenv("RESTIC_PASSWORD", "wrong")
    cli("-P", "home", "snapshots", code=12)
    write(tmp_path, {"url": str(tmp_path / "nowhere")})
    cli("-P", "home", "snapshots", "--repository-file", tmp_path / "url", code=10)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("exclude =", "exlude =", r"line 12: the key 'exlude' in \[home.backup\].*'exclude'"),
        ("keep-last", "keep_last", r"line 17: .*'keep-last'"),
        ("[home.forget]", "[home.froget]", r"line 16: .*'forget'"),
        ('password-file = "password"', 'password = "hunter2"', r"line 7: .*'password-file'"),
        ('host = "profile"', 'force = "no"', r"line 13: .*true or false"),
        ('host = "profile"', 'host = ["a"]', r"line 13: .*one value"),
        ('"one"', '"C:\\Users"', r"not valid TOML.*line 14"),
        ("Grüße", "Gr\udcfc", r"line 1: it is not UTF-8"),
        ("[home", "[house", r"no profile 'home'.*'house'"),
    ],
)
def test_a_mistake_in_a_profile_is_shown_with_its_line(cli, profile, old, new, complaint):
    profile(PROFILE.replace(old, new))
    error = cli("-P", "home", "snapshots", code=1).err
    assert re.search(complaint, error, re.DOTALL) and "hunter2" not in error


@pytest.mark.parametrize(
    ("before", "path", "after", "code", "expected"),
    [
        ("true", "f", "true", 0, ["before", "after 0 saved"]),
        ("true", "f missing", "true", 3, ["before", "after 3 saved", "failure 3 saved"]),
        ("false", "f", "true", 1, ["before", "after 1", "failure 1"]),
        ("true", "f", "false", 1, ["before", "after 0 saved", "failure 1 saved"]),
    ],
)
def test_hooks(cli, source, tmp_path, before, path, after, code, expected):
    note = "echo {} $CLOUDRESTIC_RUN_EXIT_CODE ${{CLOUDRESTIC_RUN_SNAPSHOT_ID:+saved}}".format
    hooks = {
        "before": f"{note('before')}; echo made > f; {before}",
        "after": f"{note('after')}; {after}",
        "on-failure": note("failure"),
    }
    run = cli(
        "--json", "backup", *path.split(), *(f"--run-{k}={v}" for k, v in hooks.items()), code=code
    )
    assert [line for line in run.err.splitlines() if not line.startswith("{")] == expected
    assert all(document["message_type"] for document in run.documents)


def test_a_flag_switches_off_what_the_profile_has_on(cli, profile, out):
    profile(PROFILE + "[home.restore]\ndelete = true\n")
    cli("-P", "home", "backup")
    write(out, {"precious": "x"})
    cli("-P", "home", "restore", "latest", "-t", out, "--delete=false")
    assert (out / "precious").exists()
    cli("-P", "home", "restore", "latest", "-t", out)
    assert not (out / "precious").exists()


def test_exclusions_add_up_and_other_paths_do_not_pass_for_the_sources(cli, repo, profile, source):
    profile(PROFILE.replace('tag = "one"', 'as-path = "/data"'))
    cli("-P", "home", "backup", "-e", "f")
    assert stored(repo) == ["data"]
    cli("-P", "home", "backup", "ü/f")
    assert repo.snapshot().paths == (f"{source}/ü/f",)


@pytest.mark.parametrize("mistake", ['exclude-larger-than = "5 bananas"', "typo = 1"])
def test_a_mistake_sets_off_the_alarms(cli, profile, tmp_path, mistake):
    profile(PROFILE.replace('tag = "one"', f"{mistake}\n{ALARMS}"))
    error = cli("-P", "home", "backup", code=1).err
    assert "ALARM 1" in error and "line 14" in error
    assert 'exit_code{command="backup",profile="home"} 1' in (tmp_path / "m.prom").read_text()


def test_a_dry_run_is_no_success_to_count(cli, profile, tmp_path):
    profile(PROFILE.replace('tag = "one"', ALARMS))
    cli("-P", "home", "backup", "-n")
    assert not (tmp_path / "m.prom").exists()


def test_a_hook_does_not_set_itself_off(cli, profile):
    again = f"echo once; test -z $AGAIN && AGAIN=1 {shlex.join(COMMAND)} -P home version"
    profile(f"[home]\nrun-after = '{again}'")
    assert cli("-P", "home", "version").err.count("once") == 1


def test_after_sigterm_the_hooks_keep_their_order(source):
    before = "kill $PPID; sleep 0.3; echo frozen"
    hooks = ["--run-before", before, "--run-after", "kill $PPID", "--run-after", "echo thawed"]
    assert process("version", *hooks, code=130).err.split()[:2] == ["frozen", "thawed"]


def test_a_hook_that_is_only_just_starting_is_waited_for_too(cli, monkeypatch):
    start = subprocess.Popen

    def interrupted(hook, **how):
        started = start(hook, **how)
        if "frozen" in hook:
            signal.raise_signal(signal.SIGINT)
        return started

    monkeypatch.setattr(subprocess, "Popen", interrupted)
    hooks = ["--run-before", "sleep 0.5; echo frozen", "--run-after", "echo thawed"]
    assert cli("version", *hooks, code=130).err.split()[:2] == ["frozen", "thawed"]


def test_metrics_keep_the_last_success_and_other_commands(cli, profile, tmp_path):
    def samples():
        lines = (tmp_path / "m.prom").read_text().splitlines()
        return dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))

    profile(PROFILE.replace("[home", '["a\\"\\nb"'))
    flags, labels = ["-P", 'a"\nb', "--metrics-file", tmp_path / "m.prom"], r'profile="a\"\nb"}'
    backup = f'{{command="backup",{labels}'
    cli(*flags, "backup")
    first = samples()
    assert first[f"cloudrestic_last_run_files_new{backup}"] == "1"
    cli(*flags, "check")
    cli(*flags, "backup", "missing", code=1)
    success = f"cloudrestic_last_success_timestamp_seconds{backup}"
    assert (samples()[success], samples()[f"cloudrestic_last_run_exit_code{backup}"]) == (
        first[success],
        "1",
    )
    assert samples()[f'cloudrestic_last_run_errors{{command="check",{labels}'] == "0"
    assert f"cloudrestic_last_run_files_new{backup}" not in samples()


def test_as_path_gives_moving_sources_one_line_of_snapshots(cli, repo, source, restic):
    write(source, {"monday/f": "1", "monday/f.tmp": "2"})
    cli("backup", "monday", "--as-path", "/srv/data/", "-e", f"{source}/monday/*.tmp")
    first = repo.snapshot()
    assert (first.paths, stored(repo)) == (("/srv/data",), ["srv", "srv/data", "srv/data/f"])
    os.rename("monday", "tuesday")
    os.symlink("tuesday", "today")
    cli("backup", "today", "--as-path", "/srv/data", "-e", "*.tmp")
    assert (repo.snapshot().parent, repo.snapshot().summary.files_unmodified) == (first.id, 1)
    for path, place, expected in (("today/f", "/g", ["g"]), ("today", "/", ["f", "f.tmp"])):
        cli("backup", path, "--as-path", place)
        assert stored(repo) == expected
    for wrong in ("today --as-path x", "today tuesday --as-path /x", "today/f --as-path /"):
        assert "--as-path" in cli("backup", *wrong.split(), code=1).err
    restic.run(repo.url, "check", "--read-data")


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("named", [".", "../source"])
def test_ignore_files_hold_for_their_own_directory(cli, repo, source, form, named):
    names = [
        "a.log",
        "top",
        "build/x",
        "ü",
        "d/top",
        "d/build",
        "d/b.log",
        "d/keep.log",
        "d/e/mine",
        "mine",
    ]
    write(source, dict.fromkeys(names, "x"))
    write(
        source,
        {".ig": SAVED_AS[form]("*.log\n/top\nbuild/\n# mine\nü"), "d/.ig": "!keep.log\nmine\n"},
    )
    cli("backup", named, "--ignore-file", ".ig")
    kept = [path.removeprefix("source/") for path in stored(repo) if path != "source"]
    assert kept == [".ig", "d", "d/.ig", "d/build", "d/e", "d/keep.log", "d/top", "mine"]


def test_an_ignore_file_that_cannot_be_used_leaves_nothing_out(cli, repo, source):
    write(source, {"d/.ig": b"f\0", "d/f": "x"})
    os.mkfifo(source / ".ig")
    assert cli("backup", ".", "--ignore-file", ".ig").err.count("not using") == 2
    assert "d/f" in stored(repo)


def test_cache_lists_and_removes_the_old(cli, repo, tmp_path):
    old = cloudrestic.caches()[0].path.with_name("0" * 64)
    write(old, {"index/x": "123"})
    os.utime(old, (0, 0))
    assert re.search(r"0{10} +\d+ days ago +yes +3 B", cli("cache").out)
    cli("cache", "--cleanup")
    assert [cache["repository_id"] for cache in cli("cache", "--json").documents[0]] == [repo.id]


@pytest.mark.parametrize(
    "url", ["s3://b", "gs://b", "local:x", "rest:http://h", "sftp:h:x", "rclone:r:"]
)
def test_options_lists_what_each_store_takes(url):
    scheme = url.partition(":")[0]
    with pytest.raises(LocationError) as raised:
        open_store(url, {f"{scheme}.unknown": "1"})
    assert set(raised.value.hint.partition(": ")[2].split(", ")) == {
        *OPTIONS[scheme],
        "connections",
    }


def test_completion_works_in_bash_and_man_renders_the_pages(cli, tmp_path):
    cli("generate", "--man", tmp_path / "man", "--bash-completion", tmp_path / "bash")

    def offered(*words):
        script = f"""source {tmp_path}/bash; COMP_WORDS=({shlex.join(["c", *words])})
            COMP_CWORD={len(words)}; _cloudrestic; echo "${{COMPREPLY[@]}}" """
        return subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout.split()

    assert (offered("-r", "x", "res"), offered("key", "p")) == (["restore"], ["passwd"])
    assert (offered("backup", "--as-p"), offered("-r", "")) == (["--as-path"], [])
    page = (tmp_path / "man/cloudrestic-key-add.1").read_text()
    assert r"\-\-new\-password\-file" in page and ".SH EXAMPLE" in page


def test_every_command_has_an_example_that_parses():
    for name in main.COMMANDS:
        loaded = main.load(name)
        for command in loaded.commands.values() if isinstance(loaded, click.Group) else [loaded]:
            words = shlex.split(command.epilog.partition("cloudrestic ")[2].partition(" > ")[0])
            for word in [name, *([command.name] if command is not loaded else [])]:
                words.remove(word)
            assert command.make_context(name, words).command is command


@pytest.mark.parametrize(
    "line",
    [
        "backup --use-fs-snapshot",
        "stats --mode debug",
        "self-update",
        "init -r s3://b -o s3.retries=1",
    ],
)
def test_what_we_lack_says_so(cli, line):
    assert "cloudrestic has no" in cli(*line.split(), code=1).err
