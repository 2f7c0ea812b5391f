"""An object whose name changes between two runs is saved once, or reported."""

import pytest

from cloudrestic.files.bucket.nodes import blank, name_for, named
from cloudrestic.files.bucket.resumed_names import across_runs
from cloudrestic.files.source import Entry

LONG = "x" * 150


def rest(parts, start, saved):
    """Return the names from `start` on, and the number of reports."""
    nodes = [named(blank(is_folder=False), part, has_twin=twin) for part, twin in parts]
    entries, reported = (Entry(node, b"") for node in nodes), []
    passed = across_runs(entries, start, saved.__contains__, lambda *_: reported.append(1))
    return [entry.node.name for entry in passed if entry.node.name >= start], len(reported)


def twin(part):
    return name_for(part, "file", has_twin=True)


def test_an_object_whose_folder_has_gone_is_still_saved():
    parts = [("a", False), ("a b", False), ("b", False)]
    assert rest(parts, b"a\0", []) == ([b"a b", twin("a"), b"b"], 0)


@pytest.mark.parametrize(
    ("part", "has_twin", "saved"), [("a", True, b"a"), (LONG, False, twin(LONG))]
)
def test_an_object_that_is_saved_under_its_other_name_is_not_saved_again(part, has_twin, saved):
    assert rest([(part, has_twin)], saved + b"\0", [saved]) == ([], 0)


def test_an_object_for_which_no_name_is_left_is_reported():
    assert rest([(LONG, True)], b"x" * 120, []) == ([], 1)
