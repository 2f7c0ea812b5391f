"""Adding, changing and removing a repository's keys."""

import codecs
import io

import pytest

import cloudrestic
from cloudrestic import InputError, StorageError, WrongPasswordError
from cloudrestic_backends import DeniedError
from tests.support.repositories import PASSWORD, damage, files, plant_lock


def opens(repo, password):
    try:
        return bool(cloudrestic.open(repo.url, password=password))
    except WrongPasswordError:
        return False


@pytest.mark.parametrize(
    "saved",
    [
        b"p\xc3\xa4ss",
        b" p\xc3\xa4ss\r\n",
        codecs.BOM_UTF8 + b"p\xc3\xa4ss\n",
        "päss\r\n".encode("utf-16"),
    ],
)
def test_a_new_password_is_read_like_any_other(cli, repo, tmp_path, saved):
    (file := tmp_path / "new").write_bytes(saved)
    id = cli("key", "add", "--new-password-file", file, "--user", "ann\x1b").out.split()[-1]
    assert opens(repo, "päss") and opens(repo, PASSWORD)
    listed = {key["id"]: key for key in cli("-p", file, "key", "list", "--json").documents[0]}
    assert [key["current"] for key in listed.values()] == [False, True]
    assert listed[id]["userName"] == "ann\x1b"
    assert f"*{id[:8]}" in (table := cli("-p", file, "key", "list").out) and "\x1b" not in table


def test_changing_the_password_replaces_only_the_key_in_use(cli, repo, monkeypatch):
    repo.add_key("other")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"new\n")))
    cli("key", "passwd")
    assert [opens(repo, p) for p in (PASSWORD, "new", "other")] == [False, True, True]


def test_an_open_repository_follows_its_changes_of_password(repo):
    repo.change_password("second")
    last = repo.change_password("third")
    assert [(key.id, key.is_current) for key in repo.list_keys()] == [(last, True)]


def test_an_empty_password_must_be_asked_for(cli, repo, tmp_path):
    (empty := tmp_path / "empty").write_text("\n")
    assert "empty" in cli("key", "passwd", "--new-password-file", empty, code=1).err
    cli("key", "add", "--new-password-file", empty, "--new-insecure-no-password", code=1)
    with pytest.raises(InputError):
        repo.add_key("")
    cli("key", "add", "--new-insecure-no-password")
    assert opens(repo, "") and len(repo.list_keys()) == 2


def test_check_names_the_way_out_of_a_damaged_key(cli, repo):
    id = repo.add_key("other")
    damage(next(path for path in files(repo, "keys") if path.name == id))
    assert f"key remove {id}" in cli("check", code=1).err
    cli("key", "remove", id)
    cli("check")


def test_the_last_way_in_cannot_be_removed(cli, repo):
    [own] = repo.list_keys()
    assert "refusing" in cli("key", "remove", own.id[:8], code=1).err
    id = repo.add_key("other")
    lock = plant_lock(repo)
    cli("key", "remove", id, code=11)
    lock.unlink()
    cloudrestic.open(repo.url, password="other").remove_key(own.id)
    with pytest.raises(WrongPasswordError):
        repo.remove_key(id)
    assert opens(repo, "other")


@pytest.mark.parametrize("fault", ["refused", "altered"])
def test_the_old_password_stays_unless_the_new_one_opens_the_stored_key(repo, hooks, fault):
    [old] = files(repo, "keys")

    def after(verb, key, result):
        if (verb, key[:5]) == ("put", "keys/"):
            if fault == "refused":
                raise DeniedError("no")
            damage(next(path for path in files(repo, "keys") if path != old))
        return result

    hooks.after = after
    with pytest.raises((StorageError, cloudrestic.DamageError)):
        hooks.repo.change_password("new")
    assert opens(repo, PASSWORD)
    assert fault == "refused" or files(repo, "keys") == [old]
