"""Passwords, patterns and lists, as users really save them."""

import codecs
import os

import pytest

import cloudrestic
from tests.support.cli import process
from tests.support.repositories import PASSWORD
from tests.support.trees import stored, write

SAVED_AS = {
    "plain": lambda text: text.encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16LE": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16BE": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
}


@pytest.fixture(autouse=True)
def no_settings(cli, source, monkeypatch):
    monkeypatch.delenv("RESTIC_PASSWORD")
    write(source, {"pw": PASSWORD})


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_kind_of_file_works_however_it_was_saved(cli, tmp_path, source, monkeypatch, form):
    monkeypatch.delenv("RESTIC_REPOSITORY")
    repo = cloudrestic.init(tmp_path / "répo", password="pässword")
    texts = {
        "password": " pässword \n",
        "url": f"{repo.url}\n",
        "globs": "é*\n\n# other\n",
        "verbatim": " #é[ \n",
        "excludes": "ü\n  *.tmp  \n",
    }
    write(source, {name: SAVED_AS[form](text) for name, text in texts.items()})
    write(source, {"été/keep": "", "été/ü": "", "été/x.tmp": "", " #é[ ": ""})
    lists = ["--files-from", "globs", "--files-from-verbatim", "verbatim"]
    cli(
        "--repository-file", "url", "-p", "password", "backup", *lists, "--exclude-file", "excludes"
    )
    assert stored(repo) == [" #é[ ", "été", "été/keep"]
    assert repo.snapshot().excludes == ()
    cli("--repository-file", "url", "--password-command", "cat 'password'", "snapshots")


@pytest.mark.parametrize(
    ("saved", "password"),
    [(b"\xa7\n", b"\xa7"), (b"a\x1f\n", b"a\x1f"), (b"a\nb\xc2\xa0", b"a\nb")],
)
def test_a_password_file_is_trimmed_as_restic_trims_it(cli, tmp_path, source, saved, password):
    cloudrestic.init(tmp_path / "new", password=password)
    write(source, {"pw": saved})
    cli("-r", tmp_path / "new", "-p", "pw", "snapshots")


def test_the_variable_is_taken_as_it_is_and_a_file_beats_it(cli, monkeypatch):
    monkeypatch.setenv("RESTIC_PASSWORD", f"{PASSWORD} ")
    assert PASSWORD not in cli("snapshots", code=12).err
    cli("-p", "pw", "snapshots")


def test_standard_input_gives_the_password_unless_it_gives_the_data(tmp_path):
    process("snapshots", input=f"{PASSWORD}\r\nmore\n".encode())
    assert "RESTIC_PASSWORD" in process("snapshots", code=1).err
    assert "both" in process("backup", "--stdin", input=b"x\ny", code=1).err
    process("-r", tmp_path / "nothing", "snapshots", code=10)


def test_an_empty_password_must_be_asked_for(cli, tmp_path, source):
    write(source, {"empty": "\n"})
    cli("-r", tmp_path / "new", "init", "-p", "empty", code=1)
    cli("-r", tmp_path / "new", "init", "--insecure-no-password")
    cli("-r", tmp_path / "new", "snapshots", "--insecure-no-password")
    cli("-r", tmp_path / "new", "snapshots", "--insecure-no-password", "-p", "pw", code=1)


@pytest.mark.parametrize("command", ["false hunter2", "no-such-program hunter2", "echo 'hunter2"])
def test_a_password_command_that_fails_is_not_quoted(cli, command):
    assert "hunter2" not in cli("--password-command", command, "snapshots", code=1).err


def test_variables_are_expanded_in_pattern_files_only(cli, repo, source, monkeypatch):
    monkeypatch.setenv("NAME", "a")
    write(source, dict.fromkeys(["d/a", "d/ab", "d/$NAME", "d/$RECYCLE.BIN", "d/$x", "d/z"], ""))
    write(source, {"excludes": "$NAME\n${NAME}b\n$RECYCLE.BIN\n$$x\n"})
    run = cli("-p", "pw", "backup", "d", "--exclude-file", "excludes", "-e", "$NAME")
    assert stored(repo) == ["d", "d/$RECYCLE.BIN", "d/z"]
    assert "$RECYCLE is not set" in run.err
    write(source, {"excludes": "$*/\n"})
    assert "$* is not set" in cli("-p", "pw", "backup", "d", "--exclude-file", "excludes").err


def test_a_raw_list_takes_any_name_and_nothing_else(cli, repo, source):
    write(source, {"a\nb": "", os.fsdecode(b"\xff"): "", "list": b"a\nb\0\xff\0"})
    cli("-p", "pw", "backup", "--files-from-raw", "list")
    assert len(stored(repo)) == 2
    assert "NUL" in cli("-p", "pw", "backup", "--files-from", "list", code=1).err
    assert "NUL" in cli("-p", "pw", "backup", "--files-from-raw", "pw", code=1).err
