"""Absurd values and endless files are refused in one line, and never crash or exhaust memory."""

import logging
import os
import shlex
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

import pytest

import cloudrestic
from cloudrestic import (
    BackupOptions,
    ForgetOptions,
    InputError,
    PruneOptions,
    Settings,
    Transport,
)
from cloudrestic.config import list_files
from cloudrestic.runtime.job import Job
from tests.support.repositories import PASSWORD, files
from tests.support.trees import write

DIGITS = "9" * 5000
"""More digits than Python converts between text and integers."""


def short(value):
    return ascii(value)[:60] if isinstance(value, str) else None


def refusal(cli, *words):
    """Return the one line with which the command fails."""
    error, hint = cli(*words, code=1).err.splitlines()
    assert (error[:7], hint[:6]) == ("error: ", "hint: ")
    return error


@pytest.fixture(autouse=True)
def one_file(source):
    write(source, {"f": "data"})


@pytest.mark.parametrize(
    "line",
    [
        "backup f --checkpoint-interval 9999999999h",
        f"backup f --retry-lock {DIGITS}s",
        f"backup f --retry-lock {DIGITS * 20}",
        f"backup f --limit-upload {DIGITS}",
        f"backup f --pack-size {DIGITS[:4299]}",
        "backup f --memory-limit 999999999999999999T",
        "backup f --time '0001-01-01 00:00:00'",
        "backup f --as-of 9999-12-31T23:59:59",
        f"check --read-data-subset {DIGITS * 20}",
        f"cache --max-age {DIGITS}",
        "backup f --http-user-agent 'a\nb'",
        "backup f --run-before 'a\0b'",
        "backup f --run-after 'a\0b'",
        "backup f --run-on-failure 'a\0b'",
        "backup f --metrics-file 'a\0b'",
        "backup f --exclude-file 'a\0b'",
    ],
    ids=short,
)
def test_an_absurd_flag_is_refused(cli, repo, line):
    refusal(cli, *shlex.split(line))
    assert not files(repo, "snapshots")


@pytest.mark.parametrize(
    "name", ["CLOUDRESTIC_CONSISTENCY_WINDOW", "CLOUDRESTIC_MEMORY_LIMIT", "RESTIC_PACK_SIZE"]
)
def test_an_absurd_variable_is_refused(cli, monkeypatch, name):
    monkeypatch.setenv(name, DIGITS[:4299] + "h" * ("WINDOW" in name))
    refusal(cli, "backup", "f")


@pytest.mark.parametrize(
    "entry",
    [
        r'run-before = "secret\u0000"',
        r'run-after = ["true", "secret\u0000"]',
        r'run-on-failure = "secret\u0000"',
        r'metrics-file = "secret\u0000"',
        r'cache-dir = "secret\u0000"',
        r'options = { sftp.command = "secret\u0000" }',
        r'backup.sources = ["~secret\u0000"]',
        r'backup.files-from = "secret\u0000"',
        'backup.checkpoint-interval = "9999999999h"',
        f"verbose = 0x{DIGITS}",
        f"pack-size = 0x{DIGITS}",
        f"options = {{ local.connections = 0x{DIGITS} }}",
        r'"a\nb" = 1',
    ],
    ids=short,
)
def test_an_absurd_profile_key_is_refused_with_its_line(cli, source, entry):
    write(source, {"p.toml": f"[p]\n{entry}\n"})
    error = refusal(cli, "-P", "p", "--profile-file", "p.toml", "backup", "f")
    assert "p.toml, line " in error and "secret" not in error


@pytest.mark.parametrize(
    "flags", ["-P p --profile-file big.toml snapshots", "cost --prices big.toml"]
)
def test_a_number_that_toml_cannot_read_is_refused(cli, repo, source, flags):
    write(source, {"big.toml": f"[p]\nverbose = {DIGITS}\n"})
    repo.backup("f")
    assert "not valid TOML" in refusal(cli, *flags.split())


def test_a_hook_that_cannot_start_fails_like_any_other(cli, source):
    hooks = ["--run-after", ":" + " " * (4 << 20), "--run-on-failure", "touch told"]
    assert "--run-after hook" in refusal(cli, "snapshots", *hooks)
    assert (source / "told").exists()


@pytest.mark.parametrize(
    "line",
    [
        "snapshots -P p --profile-file",
        "snapshots --password-file",
        "snapshots --repo= --repository-file",
        "snapshots --cacert",
        "snapshots --tls-client-cert",
        "copy --from-repo x --from-password-file",
        "copy --from-repository-file",
        "copy --from-repo x --from-key-file",
        "key add --new-password-file",
        "backup f --exclude-file",
        "backup --files-from",
        "backup --files-from-verbatim",
        "backup --files-from-raw",
        "restore latest -t out --include-file",
        "cost --prices",
        "serve --htpasswd-file",
        "serve --no-auth --tls --tls-key f --tls-cert",
        "serve --no-auth --tls --tls-cert f --tls-key",
    ],
)
def test_a_file_without_end_is_refused(cli, monkeypatch, line):
    monkeypatch.setattr(list_files, "LARGEST_LIST", 1 << 20)
    assert "/dev/zero" in refusal(cli, *line.split(), "/dev/zero")


@pytest.mark.parametrize(
    ("url", "option"), [("gs://b", "gs.credentials-file"), ("s3://b", "s3.ca-bundle")]
)
def test_a_store_refuses_a_file_without_end(cli, url, option):
    assert "/dev/zero" in refusal(cli, "-r", url, "-o", f"{option}=/dev/zero", "snapshots")


@pytest.mark.slow
def test_a_pipe_without_end_is_refused(cli):
    with subprocess.Popen(["yes"], stdout=subprocess.PIPE) as writer:
        pipe = f"/dev/fd/{writer.stdout.fileno()}"
        assert "larger than 256 MiB" in refusal(cli, "backup", "--files-from", pipe)


@pytest.mark.parametrize("flags", [[], ["--password-command", "yes"]], ids=["input", "command"])
def test_a_password_without_end_is_refused(cli, monkeypatch, flags):
    monkeypatch.delenv("RESTIC_PASSWORD")
    with open("/dev/zero") as zeros:
        monkeypatch.setattr("sys.stdin", zeros)
        assert "larger than 16 MiB" in refusal(cli, "snapshots", *flags)


@pytest.mark.parametrize(
    "option", ["gs.access-token:secret==", 'gs.credentials-file={"private_key": "secret"}']
)
def test_a_secret_in_a_mistyped_store_option_is_not_shown(cli, option):
    assert "secret" not in refusal(cli, "-r", "gs://b", "-o", option, "snapshots")


def test_a_short_pipe_is_read(cli, monkeypatch):
    monkeypatch.delenv("RESTIC_PASSWORD")
    with subprocess.Popen(["echo", PASSWORD], stdout=subprocess.PIPE) as writer:
        cli("snapshots", "--password-file", f"/dev/fd/{writer.stdout.fileno()}")


@pytest.mark.parametrize("kind", ["pipe", "huge"])
def test_metrics_do_not_replace_what_cannot_be_a_metrics_file(cli, kind):
    path = Path("m.prom")
    if kind == "pipe":
        os.mkfifo(path)
    else:
        path.touch()
        os.truncate(path, 1 << 40)
    before = path.stat()
    assert "not a regular file of at most" in cli("snapshots", "--metrics-file", path).err
    assert (path.stat().st_ino, path.stat().st_size) == (before.st_ino, before.st_size)


API_CALLS = {
    "interval": lambda repo: repo.backup("f", BackupOptions(checkpoint_interval=1e300)),
    "limit": lambda repo: BackupOptions(max_duration=-(10**400)),
    "count": lambda repo: ForgetOptions(keep_last=10**5000),
    "size": lambda repo: PruneOptions(max_unused=10**5000),
    "time": lambda repo: repo.backup("f", BackupOptions(time=datetime.min)),
    "deadline": lambda repo: Settings(deadline=datetime.min),
    "path": lambda repo: repo.backup("a\0b"),
    "surrogate": lambda repo: repo.backup("\ud800"),
    "target": lambda repo: repo.restore(repo.backup("f").snapshot, "a\0b"),
    "command": lambda repo: repo.backup_command(["echo", "a\0b"]),
    "marker": lambda repo: repo.backup(".", BackupOptions(exclude_if_present=["a\0b"])),
    "location": lambda repo: cloudrestic.exists("a\0b"),
    "option": lambda repo: cloudrestic.exists("sftp:h:/p", options={"sftp.command": "a\0b"}),
    "cache": lambda repo: Settings(cache_dir=Path("a\0b")),
    "caches": lambda repo: cloudrestic.caches(cache_dir="a\0b"),
    "certificate": lambda repo: Settings(transport=Transport(ca_files=["a\0b"])),
}


@pytest.mark.parametrize("name", API_CALLS)
def test_an_absurd_argument_is_an_input_error(repo, name):
    with pytest.raises(InputError):
        API_CALLS[name](repo)


def test_the_longest_durations_work(cli, repo):
    flags = ("checkpoint-interval", "max-duration", "retry-lock", "stuck-request-timeout")
    cli("backup", "f", *(f"--{flag}=2562047h" for flag in flags))
    cli("backup", "f", *(f"--{flag}=9999999999h" for flag in flags[1:]))
    assert repo.backup("f", BackupOptions(max_duration=10**400)).snapshot
    settings = Settings(retry_lock=timedelta.max, transport=Transport(stuck_timeout=1e300))
    assert settings.transport.stuck_timeout * 1000 < 1 << 31
    with cloudrestic.open(repo.url, password=PASSWORD, settings=settings) as patient:
        assert len(patient.snapshots()) == 3


@pytest.mark.parametrize("character", "\n\r\x1b\x85\u2028", ids=ascii)
def test_a_control_character_in_a_name_does_not_split_a_message(cli, caplog, character):
    name = f"one{character}two"
    assert refusal(cli, "snapshots", "--password-file", name, f"--{name}").isprintable()
    with pytest.raises(cloudrestic.RepositoryNotFoundError, match=r"one\\\w+two") as caught:
        cloudrestic.open(f"{name}/.", password=PASSWORD)
    assert str(caught.value).isprintable()
    with caplog.at_level(logging.WARNING, "cloudrestic"):
        Job().warn(name)
        Job().problem(name)
    assert [message.isprintable() for message in caplog.messages] == [True, True]
