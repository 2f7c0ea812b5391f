"""A snapshot's record of the paths that it lacks."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloudrestic.format import coverage as coverage_module
from cloudrestic.format import limits
from cloudrestic.format.coverage import (
    Coverage,
    Gap,
    GapList,
    KeyRules,
    coverage_in,
    unread_in,
    with_coverage,
)

PATHS = st.lists(
    st.sampled_from([b"/a", b"/b", b"/ab", b"/", b"/\xff"]), min_size=1, max_size=5
).map(b"".join)


@given(st.sets(PATHS, max_size=60), st.integers(4, 12))
def test_a_bounded_list_covers_and_counts_all_that_was_added(paths, bound):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "GAPS", bound)
        gaps = GapList()
        for path in sorted(paths):
            gaps.add(Gap(path))
    assert all(map(gaps.covers, paths))
    assert len(list(gaps)) <= bound
    assert sum(gap.count for gap in gaps) == len(paths)


def test_a_gap_covers_whole_names_and_only_a_recursive_one_what_is_below():
    gaps = GapList([Gap(b"/d", recursive=True), Gap(b"/x")])
    paths = b"/d", b"/d/", b"/d/e/f", b"/x", b"/dx", b"/x/y", b"/"
    assert list(filter(gaps.covers, paths)) == list(paths[:4])


@given(st.binary(), st.text(), st.booleans())
def test_the_record_is_read_as_it_was_written(path, pattern, flag):
    gap = Gap(path, "cause", 3, flag)
    coverage = Coverage((gap,), (gap,), KeyRules((pattern,), ("\udcff",), (), 0), flag)
    assert coverage_in(with_coverage(b"{}", coverage)) == coverage


@pytest.mark.parametrize(
    ("record", "unread"),
    [
        (b"null", []),
        (b'{"version":1,"excluded":[{"path":"/x"}]}', []),
        (b'{"version":1,"unread":[{"path":"/a"}]}', [(b"/a", False)]),
        (b'{"version":2}', [(b"/", True)]),
        (b'"nonsense"', [(b"/", True)]),
        (rb'{"version":1,"unread":[{"path":"\\q"}]}', [(b"/", True)]),
    ],
)
def test_unread_paths_take_one_decoding_and_a_bad_record_covers_all(monkeypatch, record, unread):
    document = b'{"cloudrestic_coverage":%b}' % record
    expected, calls, decode = coverage_in(document).unread, [], coverage_module.decode
    monkeypatch.setattr(coverage_module, "decode", lambda *a: calls.append(a) or decode(*a))
    assert unread_in(document) == expected
    assert ([(gap.path, gap.recursive) for gap in expected], len(calls)) == (unread, 1)
