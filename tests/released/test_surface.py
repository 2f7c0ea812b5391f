"""All that a release offered to callers and scripts is still there. Additions are allowed."""

import json

import pytest

from tests.released import command_line, handlers, launcher, outputs, python_api, records, shapes
from tests.released.command_line import GLOBAL


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def expect_none(changes):
    assert not changes, "\n".join(changes)


def test_the_python_api_is_kept(release):
    released = records.read(release, "python_api")
    expect_none(python_api.breaking_changes(released, python_api.describe(released)))


def test_commands_and_flags_are_kept(release):
    released = records.read(release, "command_line")
    expect_none(command_line.breaking_changes(released, command_line.describe()))


def test_exit_codes_json_fields_and_metrics_are_kept(release, s3_bucket):
    released = records.read(release, "command_outputs")
    expect_none(shapes.breaking_changes(released, outputs.describe(release, s3_bucket)))


def test_the_results_and_logs_of_the_handlers_are_kept(release, s3_bucket, monkeypatch):
    today = handlers.describe_results(release, s3_bucket, monkeypatch)
    expect_none(shapes.breaking_changes(records.read(release, "handler_results"), today))


def test_the_handlers_accept_the_same_event_fields(release, s3_bucket, monkeypatch):
    for action, fields in records.read(release, "handler_events").items():
        assert not handlers.accepts(action, "no_such_field", False, monkeypatch)
        cases = [(field, value) for field, values in fields.items() for value in values or [None]]
        cases += [(field.replace("_", "-"), value) for field, value in cases if "_" in field]
        assert [c for c in cases if not handlers.accepts(action, *c, monkeypatch)] == [], action


def test_a_profile_takes_the_same_keys(release, tmp_path):
    """Any command checks all of a profile, so one run tries every key."""
    lines = []
    for table, keys in records.read(release, "profile_keys").items():
        lines.append("[all]" if table == GLOBAL else f"[all.{table}]")
        lines += [f"{key} = {json.dumps(value)}" for key, value in keys.items()]

    def exit_code(lines):
        (tmp_path / "profiles.toml").write_text("\n".join(lines))
        return launcher.run("--profile-file", "profiles.toml", "-P", "all", "version").code

    assert exit_code(lines) == 0
    assert exit_code([*lines, "[all.backup.no-such-key]"]) == 1


@pytest.mark.parametrize(
    ("new", "is_breaking"),
    [
        ("a b=1 * c=2", False),
        ("a b=1 x=0 * c=2 y=0", False),
        ("a=0 b=1 c=2", False),
        ("a b=1", True),
        ("z b=1 * c=2", True),
        ("a x=0 b=1 * c=2", True),
        ("a * b=1 c=2", True),
        ("a / b=1 * c=2", True),
        ("a b=0 * c=2", True),
        ("a b=1 * c", True),
        ("a b=1 * c=2 y", True),
    ],
)
def test_a_signature_may_only_take_more_calls(new, is_breaking):
    released, today = ({"f": {"()": text.split()}} for text in ("a b=1 * c=2", new))
    assert bool(python_api.breaking_changes(released, today)) == is_breaking


@pytest.mark.parametrize(
    ("change", "is_breaking"),
    [
        ({}, False),
        ({"spellings": ["--mode", "--way", "-m"], "choices": ["a", "b", "c"]}, False),
        ({"spellings": ["--mode"]}, True),
        ({"kind": "switch"}, True),
        ({"repeats": True}, True),
        ({"required": True}, True),
        ({"default": ["b"]}, True),
        ({"default": []}, True),
        ({"choices": ["a"]}, True),
    ],
)
def test_a_flag_may_only_take_more(change, is_breaking):
    old = {"spellings": ["--mode", "-m"], "kind": "value", "default": ["a"], "choices": ["a", "b"]}
    today = {GLOBAL: dict.fromkeys((old | change)["spellings"], old | change)}
    assert bool(command_line.breaking_changes({GLOBAL: {"--mode": old}}, today)) == is_breaking


@pytest.mark.parametrize(
    ("document", "is_breaking"),
    [
        ({"a": [{"b": 1, "new": 1}], "seconds": 2}, False),
        ({"a": [{"c": 1}], "seconds": 0.5}, True),
        ({"a": [{"b": "1"}], "seconds": 0.5}, True),
        ({"a": [{"b": 1.5}], "seconds": 0.5}, True),
    ],
)
def test_a_document_may_only_gain_fields(document, is_breaking):
    old = {"a": [{"b": 1}], "seconds": 0.5}
    released, today = ({"run": shapes.shape_of([each])} for each in (old, document))
    assert bool(shapes.breaking_changes(released, today)) == is_breaking
