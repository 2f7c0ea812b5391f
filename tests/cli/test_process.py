"""Behaviour that needs a separate process: signals, terminals, users and locales."""

import fcntl
import json
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

import cloudrestic
from cloudrestic import BackupOptions
from tests.support.cli import COMMAND, process, wait_until
from tests.support.repositories import PASSWORD, files, saved_files
from tests.support.trees import MIB, describe, make_awkward, noise, stored, write
from tests.support.unprivileged import as_user

pytestmark = pytest.mark.usefixtures("cli")

SLOW_BACKUP = ["backup", ".", "--limit-upload", "3000"]


def start(*arguments):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([*COMMAND, *arguments], **pipes)


def on_terminal(*arguments, columns=100, answers=()):
    """Run a command on a terminal, typing the answers. Return its exit code and output."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
    child = subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        **dict.fromkeys(["stdin", "stdout", "stderr"], theirs),
        env={k: v for k, v in os.environ.items() if k != "COLUMNS"} | {"TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )
    os.close(theirs)
    output, answers = b"", list(answers)
    with suppress(OSError):
        while select.select([ours], [], [], 60)[0]:
            output += os.read(ours, 1 << 16)
            if answers and output.endswith(b": "):
                os.write(ours, answers.pop(0).encode() + b"\n")
    os.close(ours)
    return child.wait(), output.decode()


def test_ctrl_c_while_the_program_loads_shows_no_traceback(tmp_path, monkeypatch):
    (tmp_path / "click.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    assert process("snapshots", code=130).err == "error: interrupted\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_lock_and_keeps_what_was_uploaded(repo, source, number):
    data = noise(20 * MIB)
    with start("backup", "--stdin", "--pack-size", "4") as backup:
        backup.stdin.write(data)
        backup.stdin.flush()
        wait_until(lambda: len(saved_files(repo, "data")) >= 2)
        backup.send_signal(number)
        assert backup.wait(60) == 130
        assert backup.stderr.read() == b"error: interrupted\n"
    assert files(repo, "locks") == files(repo, "snapshots") == []
    assert not repo.check().suggest_prune
    write(source, {"same": data})
    assert repo.backup(".").summary.data_added < 12 * MIB


def test_restic_unlock_neither_kills_a_backup_nor_takes_its_lock(repo, restic):
    with start("backup", "--stdin") as backup:
        wait_until(lambda: saved_files(repo, "locks"))
        restic.run(repo.url, "unlock")
        backup.communicate(b"data")
    assert backup.returncode == 0


def test_our_unlock_clears_up_after_kill_9_at_once(cli, repo):
    with start("backup", "--stdin") as backup:
        wait_until(lambda: saved_files(repo, "locks"))
        backup.kill()
    assert "removed 1 lock" in cli("unlock").out


def test_a_pipe_that_closes_early_ends_a_listing_quietly(repo, source):
    write(source, {f"{n:0200}": "" for n in range(1500)})
    repo.backup(".")
    with start("ls", "latest") as ls:
        ls.stdout.readline()
        ls.stdout.close()
        assert (ls.wait(60), ls.stderr.read()) == (141, b"")
    assert files(repo, "locks") == []


@pytest.mark.parametrize("columns", [100, 30])
def test_a_terminal_gets_a_bar_that_fits_and_is_taken_away(source, columns):
    write(source, {"big": 14 * MIB})
    code, output = on_terminal(*SLOW_BACKUP, "--pack-size", "4", columns=columns)
    frames = [re.sub(r"\x1b\[[0-9;]*\w", "", part) for part in output.split("\r") if "━" in part]
    assert (code, bool(frames)) == (0, True)
    assert max(map(len, frames)) < columns
    assert any(re.search(r"[1-9]\d\.\d%.*iB/s  ETA \d", f) for f in frames) == (columns == 100)
    assert "\r\x1b[2K\r\nFiles:" in output


def test_without_a_terminal_progress_is_plain_lines_or_json(source, monkeypatch):
    monkeypatch.setenv("RESTIC_PROGRESS_FPS", "5")
    write(source, {"big": 6 * MIB})
    plain = process(*SLOW_BACKUP).out
    assert re.search(r"^\[0:0\d\] .* of 1 files$", plain, re.MULTILINE)
    assert not re.search("[\r\x1b]", plain)
    write(source, {"other": 6 * MIB})
    *statuses, summary = process(*SLOW_BACKUP, "--json").documents
    assert {status["message_type"] for status in statuses} == {"status"}
    assert (statuses[-1]["total_bytes"], summary["message_type"]) == (12 * MIB, "summary")


def test_the_prompt_hides_the_password_and_gives_three_tries(tmp_path, monkeypatch):
    monkeypatch.delenv("RESTIC_PASSWORD")
    code, output = on_terminal("snapshots", answers=["hunter2", "hunter3", PASSWORD])
    assert (code, output.count("try again")) == (0, 2)
    assert "hunter" not in output
    assert on_terminal("snapshots", answers=["a", "b", "c"])[0] == 12
    assert on_terminal("-r", tmp_path / "new", "snapshots")[0] == 10
    assert "do not match" in on_terminal("-r", tmp_path / "new", "init", answers=["a", "b"])[1]


def test_an_ascii_locale_with_no_home_handles_any_name(repo, source, out):
    make_awkward(source)
    settings = {"RESTIC_PASSWORD": PASSWORD, "RESTIC_REPOSITORY": repo.url, "TMPDIR": "/nowhere"}
    bare = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", **settings}
    process("--cache-dir", "/dev/null/x", "backup", ".", "-vv", "--tag", "é", env=bare)
    assert "日本語" in process("--no-cache", "ls", "latest", env=bare).out
    process("--no-cache", "restore", "latest", "-t", out, "-vv", env=bare)
    assert describe(out) == describe(source)
    assert repo.snapshot().tags == ("é",)


class TestWithoutPrivileges:
    def test_roots_files_are_restored_twice_without_complaint(self, home):
        write(home, {"src/closed/a": "1", "src/read-only/big": 2 * MIB, "src/setuid": "2"})
        os.link("src/closed/a", "src/z")
        modes = {"closed": 0, "read-only/big": 0o400, "read-only": 0o555, "setuid": 0o4755}
        for name, mode in modes.items():
            os.chmod(f"src/{name}", mode)
        cloudrestic.init("repo", password=PASSWORD).backup("src")
        for _ in range(2):
            assert "error" not in as_user(home, "restore", "latest", "-t", "out").stderr
        expected = describe("src")
        expected[b"setuid"]["mode"] = "0o100755"
        for facts in expected.values():
            facts["owner"] = (54321, 54321)
        assert describe("out/src") == expected

    def test_what_may_not_be_read_is_left_out_with_exit_code_3(self, home):
        write(home, {"src/closed/a": "1", "src/open": "2", "src/secret": "3"})
        os.chmod("src/closed", 0o700)
        os.chmod("src/secret", 0o600)
        repo = cloudrestic.init("repo", password=PASSWORD)
        errors = as_user(home, "backup", "src", "--json", code=3).stderr.splitlines()
        items = {json.loads(line).get("item") for line in errors if line.startswith("{")}
        assert items == {f"{home}/src/closed", f"{home}/src/secret", None}
        assert stored(repo) == ["src", "src/open"]

    def test_a_repository_that_may_not_be_written_says_so(self, home):
        write(home, {"f": "1"})
        cloudrestic.init("repo", password=PASSWORD).backup("f", BackupOptions(host="h"))
        os.chmod("repo/locks", 0o500)
        assert "Permission denied" in as_user(home, "backup", "f", code=1).stderr
        assert "/f" in as_user(home, "--no-lock", "ls", "latest").stdout


def test_the_key_is_derived_before_most_of_the_code_is_loaded(repo):
    program = """if True:
        import sys
        from cloudrestic.api import functions
        from cloudrestic.cli import start

        def report(*arguments):
            print(*sys.modules, flush=True)
            raise KeyboardInterrupt

        functions._unlocked = report
        start.run()"""
    later = {"cryptography", "cloudrestic.repository.session", "cloudrestic.format.codec"}
    for words in (["snapshots"], ["backup", "."], ["check"], ["restore", "latest", "-t", "out"]):
        command = [sys.executable, "-c", program, "-r", repo.url, *words]
        loaded = set(subprocess.run(command, capture_output=True, text=True).stdout.split())
        assert "cloudrestic.format.key_file" in loaded
        assert not loaded & later, words
