"""`doctor` tests a store and reports its problems."""

import dataclasses
import os

import pytest

from cloudrestic_backends import DeniedError, open_store
from tests.support.trees import listing


def findings(cli, *flags, code=0):
    return {f["topic"]: f for f in cli(*flags, "doctor", "--json", code=code).documents}


def test_it_needs_no_password_and_leaves_nothing_behind(cli, repo, tmp_path, monkeypatch):
    monkeypatch.delenv("RESTIC_PASSWORD")
    before = listing(tmp_path)
    for url in (repo.url, tmp_path / "not/yet"):
        found = findings(cli, "-r", url)
        assert (len(found), {finding["verdict"] for finding in found.values()}) == (10, {"ok"})
    assert listing(tmp_path) == before


@pytest.mark.parametrize(
    ("kind", "verdict"),
    [("seaweed", "ok"), ("moto", "warning"), ("rest", "warning"), ("serve", "ok")],
)
def test_it_knows_which_servers_verify_uploads(cli, new_place, kind, verdict):
    place = new_place(kind)
    assert findings(cli, *place.flags)["checksums"]["verdict"] == verdict
    assert list(open_store(*place).list()) == []


def test_a_missing_right_or_bucket_fails_with_what_to_do(cli, s3, s3_url, monkeypatch):
    assert "create it" in findings(cli, "-r", f"s3:{s3.endpoint}/typo", code=1)["list"]["advice"]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "readerkey")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "readersecret")
    found = findings(cli, "-r", s3_url, code=1)
    assert (list(found)[-1], "s3:PutObject" in found["write"]["advice"]) == ("write", True)


def test_lag_and_a_wrong_clock_are_found(cli, hooks):
    listed = []

    def lagging(verb, key, result):
        if verb == "stat":
            return dataclasses.replace(result, modified_ns=result.modified_ns + 600 * 10**9)
        if verb != "list":
            return result
        listed.append(list(result))
        return iter(listed[-2] if key == "locks/" else listed[-1])

    hooks.after = lagging
    found = findings(cli, "-r", hooks.url)
    assert found["clock"]["message"] == "10 minutes behind the store's"
    assert "settings --consistency-window 10s" in found["listing lag"]["advice"]
    assert found["delete"]["verdict"] == "warning"


def test_files_that_cannot_be_removed_are_named_and_disturb_nobody(cli, repo, hooks):
    def refuse(verb, key):
        if verb == "delete":
            raise DeniedError("no")

    hooks.before = refuse
    found = findings(cli, "-r", hooks.url, code=1)
    assert all(name in found["clean-up"]["message"] for name in os.listdir(f"{repo.url}/locks"))
    assert found["delete"]["verdict"] == "failed"
    assert repo.check().ok
