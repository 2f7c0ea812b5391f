"""`doctor` tests a store and reports its problems."""

import dataclasses
import hashlib
import os

import pytest
import urllib3

from cloudrestic_backends import DeniedError, open_store
from cloudrestic_backends.rest.http import HttpChannel
from cloudrestic_backends.rest.protocol import Response
from tests.support.servers import running_rclone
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


def test_a_missing_bucket_can_still_take_a_mirror_after_the_advice(cli, repo, s3):
    url = f"s3:{s3.endpoint}/new-{os.urandom(4).hex()}"
    assert "`cloudrestic mirror`" in findings(cli, "-r", url, code=1)["list"]["advice"]
    cli("-r", url, "mirror", "--from-repo", repo.url)


def test_it_leaves_nothing_that_stops_init_on_an_append_only_server(cli, tmp_path):
    with running_rclone(tmp_path, "--append-only") as address:
        found = findings(cli, "-r", url := f"rest:http://{address}/r")
        assert ("append-only" in found["delete"]["message"], "clean-up" in found) == (True, False)
        cli("-r", url, "init")
        findings(cli, "-r", url)
        cli("-r", url, "check")


def test_a_refusal_that_names_no_checksum_still_counts_as_verifying(cli, new_place, monkeypatch):
    request = HttpChannel.request

    def like_rest_server(channel, method, path, headers, body, limit):
        if method == "POST" and not path.endswith(hashlib.sha256(body).hexdigest()):
            return Response(400, {}, b"Bad Request")
        return request(channel, method, path, headers, body, limit)

    monkeypatch.setattr(HttpChannel, "request", like_rest_server)
    assert findings(cli, *new_place("rest").flags)["checksums"]["verdict"] == "ok"


@pytest.mark.parametrize(("profile", "verdict"), [("b2", "warning"), ("aws", "ok"), ("gcs", "ok")])
def test_it_asks_for_a_lifecycle_rule_where_old_versions_are_kept(cli, strict, profile, verdict):
    found = findings(cli, *strict(profile).flags)["old versions"]
    assert (found["verdict"], "lifecycle rule" in found["advice"]) == (verdict, verdict != "ok")


def test_it_sees_the_versioning_of_a_gcs_bucket(cli, gcs):
    bucket = {"name": f"versioned-{os.urandom(4).hex()}", "versioning": {"enabled": True}}
    urllib3.request("POST", f"http://{gcs}/storage/v1/b", json=bucket)
    assert findings(cli, "-r", f"gs://{bucket['name']}")["old versions"]["verdict"] == "warning"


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
