"""Wrappers and scripts find the words and numbers that they search for in restic's output."""

import json
import re
import sys
from datetime import datetime
from pathlib import Path

import pytest

from cloudrestic import ForgetOptions
from cloudrestic.runtime.job import Job
from tests.support.repositories import files, indexed, plant_lock
from tests.support.trees import write

_PRUNE_LINE = re.compile(r"^([a-z ]+): +(\d+) blobs / ([\d.]+) (B|KiB)$", re.MULTILINE)


@pytest.fixture
def as_restic(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["/usr/local/bin/restic"])


@pytest.fixture
def history(repo, source):
    """Two snapshots. The older one alone needs one whole data pack, and half of another."""
    write(source, {"kept": 40_000, "dropped": 30_000})
    first = repo.backup(".").snapshot
    write(source, {"brief": 20_000})
    repo.backup(".")
    for name in ("dropped", "brief"):
        (source / name).unlink()
    repo.backup(".")
    repo.forget(ForgetOptions(snapshots=[first]))


def prune_lines(output):
    return {
        title: (int(blobs), float(size) * (1024 if unit == "KiB" else 1))
        for title, blobs, size, unit in _PRUNE_LINE.findall(output)
    }


def blob_count(repo):
    return sum(len(pack.blobs) for pack in indexed(repo))


def stored_size(repo):
    return sum(path.stat().st_size for path in files(repo, "data"))


@pytest.mark.parametrize(
    ("line", "code", "phrases"),
    [
        (
            "-r absent snapshots",
            10,
            [
                "Fatal: unable to open config file",
                "Is there a repository at the following location?",
            ],
        ),
        ("init", 1, ["config file already exists"]),
        ("-p wrong snapshots", 12, ["Fatal: wrong password or no key found"]),
        ("restore abcdef12 -t out", 1, ['no matching ID found for prefix "abcdef12"']),
        ("forget abcdef12", 0, ['no matching ID found for prefix "abcdef12"']),
        ("key remove abcdef12", 1, ['no matching ID found for prefix "abcdef12"']),
    ],
)
def test_errors_carry_restics_phrases_only_under_its_name(
    cli, source, monkeypatch, line, code, phrases
):
    write(source, {"wrong": "hunter2"})
    ours = cli(*line.split(), code=code).err
    monkeypatch.setattr(sys, "argv", ["restic"])
    text = cli(*line.split(), code=code).err
    in_json = cli(*line.split(), "--json", code=code).err
    message = json.loads(in_json)["message"] if code else in_json
    assert text.endswith(ours)
    for phrase in phrases:
        assert (phrase in text, phrase in message, phrase in ours) == (True, True, False)


def test_a_repository_that_lost_its_config_is_not_said_to_have_one(cli, repo, history, as_restic):
    Path(repo.url, "config").unlink()
    assert "config file already exists" not in cli("init", code=1).err


def test_a_name_inside_a_message_selects_no_phrase(cli, source, as_restic):
    error = cli("backup", "there is a repository at x already", code=1).err
    assert "config file already exists" not in error


@pytest.mark.parametrize("exclusive", [True, False])
def test_a_lock_is_described_with_its_holder_and_its_age(cli, repo, as_restic, exclusive):
    lock = plant_lock(repo, exclusive=exclusive, age=7)
    lines = cli("tag", "--add", "a", code=11).err.splitlines()
    assert lines[0] == (
        "unable to create lock in backend: repository is already locked"
        f" {'exclusively ' * exclusive}by PID 4242 of ann@elsewhere"
    )
    created = re.fullmatch(r"lock was created at (.+) \(\d+m\d+s ago\)", lines[1])
    assert datetime.fromisoformat(created[1]).timestamp() == pytest.approx(
        lock.stat().st_mtime, abs=60
    )
    assert lines[2:4] == [
        f"storage ID {lock.name[:8]}",
        "the `unlock` command can be used to remove stale locks",
    ]


def test_waiting_for_a_lock_is_announced(cli, repo, as_restic, monkeypatch):
    lock = plant_lock(repo, exclusive=True)
    monkeypatch.setattr(Job, "sleep", lambda job, seconds: lock.unlink(missing_ok=True))
    run = cli("snapshots", "--retry-lock", "5m")
    assert re.match(r"repo already locked, waiting up to \d+s for the lock\n", run.out)
    assert "unable to create lock" not in run.out + run.err


def test_check_unused_is_taken_and_ignored(cli, history):
    cli("forget", "--keep-last", "1")
    run = cli("check", "--check-unused")
    assert "no errors were found" in run.out
    assert "--check-unused is deprecated" in run.err


def test_forget_and_prune_count_what_they_remove(cli, repo, history):
    blobs, size = blob_count(repo), stored_size(repo)
    output = cli("forget", "--keep-last", "1", "--prune", "--max-unused", "0").out
    assert "\nkeep 1 snapshots:\n" in output and "\nremove 1 snapshots:\n" in output
    assert "\ncollecting packs for deletion and repacking\n" in output
    assert "\nunused size after prune: 0 B (0.00% of remaining size)\n" in output
    lines = prune_lines(output)
    assert lines["to repack"] == (2, pytest.approx(70_000, abs=500))
    assert lines["this removes"] == (1, pytest.approx(30_000, abs=500))
    assert lines["to delete"] == (3, pytest.approx(22_000, abs=2000))
    freed = pytest.approx(size - stored_size(repo), abs=2)
    assert lines["total prune"] == (blobs - blob_count(repo), freed)
    assert lines["remaining"] == (blob_count(repo), pytest.approx(stored_size(repo), abs=2))


def test_prune_counts_the_blobs_that_restic_counts(cli, repo, history, restic):
    cli("forget", "--keep-last", "1")
    theirs = prune_lines(restic.run(repo.url, "prune", "-n", "--max-unused", "0").stdout.decode())
    ours = prune_lines(cli("prune", "-n", "--max-unused", "0").out)
    assert len(ours) == 5
    # restic does not count the headers of the packs that it deletes.
    assert ours == {k: (blobs, pytest.approx(size, abs=400)) for k, (blobs, size) in theirs.items()}
