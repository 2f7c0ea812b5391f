"""Matching paths against include and exclude patterns."""

import pytest

from cloudrestic import InputError
from cloudrestic.files.patterns import PathFilter, Patterns


@pytest.mark.parametrize(
    ("pattern", "matched", "unmatched"),
    [
        ("foo", ["/foo", "/a/foo/b"], ["/xfoo", "/foox", "/a/Foo"]),
        ("foo/", ["/a/foo"], ["/a"]),
        ("/foo", ["/foo/a"], ["/a/foo"]),
        ("a/./b//c", ["/x/a/b/c"], ["/a/x/b/c"]),
        ("*.go", ["/.go", "/a/b.go/c", "/a\n.go"], ["/a.got"]),
        ("a*c", ["/ac", "/abbc"], ["/a/c", "/ab/bc"]),
        ("*/foo", ["/a/foo"], ["/foo"]),
        ("a/*", ["/a/b"], ["/a"]),
        ("a/**", ["/a", "/a/b/c"], ["/b"]),
        ("**", ["/a"], []),
        ("/", ["/a"], []),
        ("/a/**/z/**/y", ["/a/z/y", "/a/b/z/z/c/y"], ["/a/y/z", "/b/a/z/y"]),
        ("?", ["/é", "/\udcff"], ["/ab"]),
        ("[a-cx]", ["/b", "/x"], ["/d"]),
        ("[^a]", ["/b", "/^"], ["/a"]),
        ("[!a]", ["/!", "/a"], ["/b"]),
        ("a[+-0]b", ["/a.b"], ["/a/b"]),
        ("[z-a]", [], ["/m"]),
        (r"\*\[[\]\-]", ["/*[]", "/*[-"], ["/a[]"]),
        ("(a|b).+", ["/(a|b).+"], ["/a"]),
    ],
)
def test_a_pattern_matches_whole_components(pattern, matched, unmatched):
    patterns = Patterns([pattern])
    paths = matched + unmatched
    assert [p for p in paths if patterns.match(p.encode(errors="surrogateescape"))] == matched


@pytest.mark.parametrize("pattern", ["[", "a/[b", "[]", "[^]", "[a-]", "[-a]", "a\\"])
def test_a_malformed_pattern_fails_at_once(pattern):
    with pytest.raises(InputError, match="not valid"):
        Patterns([pattern])


def test_the_last_match_wins_within_each_list():
    patterns = Patterns(["*.log", "!keep*", "keep-not.log", ""])
    assert [patterns.match(p) for p in (b"/a.log", b"/keep.log", b"/keep-not.log")] == [1, 0, 1]
    assert PathFilter(["!É.log"], ["é.LOG"]).match("/É.log".encode())


def test_only_directories_that_can_hold_a_match_need_entering():
    anchored = Patterns(["/a/*/c", "/x/**/y"])
    directories = [b"/a", b"/a/b", b"/a/b/d", b"/b", b"/x/1/2"]
    assert list(filter(anchored.may_match_below, directories)) == [b"/a", b"/a/b", b"/x/1/2"]
    assert Patterns(["c"]).may_match_below(b"/anything")


def test_many_wildcards_do_not_backtrack_forever():
    assert not Patterns(["*a" * 40 + "b"]).match(b"/" + b"a" * 250)
    assert not Patterns(["a/**/" * 40 + "b"]).match(b"/a" * 1000)
