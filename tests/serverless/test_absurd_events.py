"""An event or a variable with an absurd value is refused with an `InputError` of one line."""

import functools
import json

import pytest

from cloudrestic import Error, InputError
from cloudrestic.serverless import environment, gcp
from cloudrestic.serverless.aws import handler
from tests.support.repositories import files
from tests.support.trees import write

FIELDS = {
    "year 1": {"time": "0001-01-01T00:00:00"},
    "year 1 in UTC": {"time": "0001-01-01T00:00:00Z"},
    "year 9999": {"time": "9999-12-31T23:59:59"},
    "year 9999 in the west": {"time": "9999-12-31T23:59:59-23:00"},
    "interval": {"checkpoint_interval": "9999999999h"},
    "interval in seconds": {"checkpoint_interval": 1e300},
    "limit": {"max_duration": 10**400},
    "size": {"exclude_larger_than": 10**5000},
    "source": {"source": "/a\0b"},
    "marker": {"exclude_if_present": ["a\0b"]},
    "store option": {"source_options": {"s3.profile": "a\0b"}},
    "nesting": {"tags": functools.reduce(lambda inner, _: [inner], range(20_000), [])},
    "field": {"a\nb": 1},
}


@pytest.fixture(autouse=True)
def function(repo, source, monkeypatch):
    monkeypatch.setattr(environment, "_warm", [])
    monkeypatch.setattr("cloudrestic.serverless.dispatcher._prepare_process", lambda: None)
    monkeypatch.setenv("RESTIC_REPOSITORY", repo.url)
    monkeypatch.setenv("RESTIC_HOST", "function")
    monkeypatch.setenv("CLOUDRESTIC_SOURCE", str(source))
    write(source, {"f": "data"})


@pytest.mark.parametrize("name", FIELDS)
def test_an_absurd_field_is_refused(repo, name):
    with pytest.raises(InputError) as caught:
        handler({"action": "backup", **FIELDS[name]}, None)
    assert str(caught.value).isprintable()
    assert not files(repo, "snapshots")


def test_a_huge_time_limit_of_a_job_is_none_and_an_endless_one_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("CLOUDRESTIC_MAX_DURATION", "9999999999h")
    assert gcp.main([]) == 0
    capsys.readouterr()
    monkeypatch.setenv("CLOUDRESTIC_MAX_DURATION", "9" * 400 + "h")
    assert gcp.main([]) == 1
    assert json.loads(capsys.readouterr().out)["error"] == "InputError"


def test_a_newline_in_a_key_does_not_split_the_error(monkeypatch):
    monkeypatch.delenv("CLOUDRESTIC_SOURCE")
    record = {"s3": {"bucket": {"name": "one\ntwo"}, "object": {"key": "a%0Ab"}}}
    with pytest.raises(Error, match=r"one\\ntwo"):
        handler({"Records": [record]}, None)
