"""Encoding and decoding trees."""

import json
import unicodedata
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloudrestic import DamageError, Node
from cloudrestic.format.ids import blob_id
from cloudrestic.format.node import type_and_mode
from cloudrestic.format.strings import encode_name, json_string, quote, shown, unquote
from cloudrestic.format.times import format_time, parse_time
from cloudrestic.format.tree import decode_tree, encode_tree
from cloudrestic.runtime.text import as_text

SECOND = 10**9
EXTREMES = parse_time("0000-01-02T00:00:00Z")[0], parse_time("9999-12-30T00:00:00Z")[0]


def decoded(*nodes):
    return list(decode_tree(json.dumps({"nodes": nodes}).encode()))


def test_the_vectors_of_the_format(time_zone):
    time_zone("UTC")
    when = parse_time("2020-01-02T03:04:05Z")[0]
    times = {"mtime_ns": when, "atime_ns": when, "ctime_ns": when}
    node = Node(
        name=b'a"<\xc3\xa9\xff', type="file", mode=420, size=5, content=blob_id(b"hello"), **times
    )
    assert blob_id(encode_tree([node])).hex().startswith("3c3789dbeea49432")
    assert blob_id(encode_tree([])).hex().startswith("ac08ce34")
    assert type_and_mode(0o040755) == ("dir", 2147484141)
    assert type_and_mode(0o120777) == ("symlink", 134218239)


@pytest.mark.parametrize(
    ("name", "quoted"),
    [
        (b'a"b\\c', r"a\"b\\c"),
        (b"\a\b\t\n\v\f\r\x01\x7f", r"\a\b\t\n\v\f\r\x01\x7f"),
        ("é \xa0\u200b\ufffd".encode(), "é \\u00a0\\u200b\ufffd"),
        (b"\xe2\x82\xed\xa0\x80", r"\xe2\x82\xed\xa0\x80"),
        ("\U0001fa75\u2ffc\U000f0000".encode(), "\U0001fa75\\u2ffc\\U000f0000"),  # 15.0, 15.1
    ],
)
def test_names_are_quoted_as_go_does_with_unicode_15(name, quoted):
    assert quote(name) == quoted


def test_strings_are_escaped_as_go_does():
    text = as_text(b"<>&/\x7f\b\f\x01\xe2\x80\xa8\xe2\x82")
    assert json_string(text) == '"\\u003c\\u003e\\u0026/\x7f\\b\\f\\u0001\\u2028\\ufffd\\ufffd"'


@given(st.binary() | st.text().map(str.encode))
def test_any_name_survives_and_is_shown_as_text(name):
    assert unquote(json.loads(encode_name(name))) == name
    assert not {unicodedata.category(c) for c in shown(name)} & {"Cc", "Cf", "Cs", "Zl", "Zp"}


@pytest.mark.parametrize("quoted", ['a"b', "a\nb", r"\q", "a\\", r"\x1", r"\ud800", r"\400"])
def test_a_name_that_is_badly_quoted_is_damage(quoted):
    assert unquote(r"\101\x42") == b"AB"
    with pytest.raises(DamageError):
        unquote(quoted)


def test_nodes_are_ordered_by_their_raw_names():
    names = [b"a", b"a-b", b"a.txt", b"\x80", "é".encode()]
    tree = encode_tree(Node(name=name, type="fifo") for name in reversed(names))
    assert [node.name for node in decode_tree(tree)] == names
    with pytest.raises(ValueError, match="out of order"):
        encode_tree([Node(name=b"a", type="fifo")] * 2)


@given(
    st.builds(
        Node,
        name=st.binary(),
        type=st.sampled_from(["file", "symlink"]),
        mode=st.integers(0, 2**32 - 1),
        mtime_ns=st.integers(*EXTREMES),
        ctime_ns=st.integers(*EXTREMES),
        utc_offsets=st.tuples(*[st.integers(-720, 840).map(lambda m: 60 * m)] * 3),
        user=st.text(),
        inode=st.integers(0, 2**64 - 1),
        link_target=st.binary(),
        xattrs=st.lists(st.tuples(st.text().map(str.encode), st.binary())).map(tuple),
        generic_attributes=st.sampled_from([b"", b'{"windows.file_attributes":32}']),
        content=st.none() | st.lists(st.binary(min_size=32, max_size=32)).map(b"".join),
        error=st.text(),
    )
)
def test_any_node_survives(node):
    assert list(decode_tree(encode_tree([node]))) == [node]


def test_a_link_target_is_raw_only_if_it_must_be():
    plain, raw = (Node(name=b"l", type="symlink", link_target=t) for t in (b'x"', b"x\xff"))
    assert b'"linktarget":"x\\"","content"' in encode_tree([plain])
    assert b'"linktarget":"x\\ufffd","linktarget_raw":"eP8="' in encode_tree([raw])


def test_null_missing_and_unknown_fields_are_read_leniently():
    assert list(decode_tree(b'{"nodes":null}')) == list(decode_tree(b"{}")) == []
    attributes = [{"name": "user.a", "value": None}]
    (node,) = decoded({"name": "d", "type": "dev", "extended_attributes": attributes, "new": [1]})
    assert (node.device, node.xattrs) == (0, ((b"user.a", b""),))


@pytest.mark.parametrize(
    "fields",
    [{"size": -1}, {"inode": 2**64}, {"uid": 2**32}, {"subtree": "ab"}, {"content": [" " * 64]}]
    + [
        {"mtime": t}
        for t in ("2020-02-30T00:00:00Z", "2020-01-01T00:00:00", "2020-01-01T24:00:00Z")
    ],
    ids=str,
)
def test_a_malformed_node_is_damage(fields):
    with pytest.raises(DamageError):
        decoded({"name": "x", **fields})


def test_endless_nesting_is_damage():
    with pytest.raises(DamageError):
        list(decode_tree(b'{"nodes":[{"x":' + b"[" * 1_000_000))


@pytest.mark.parametrize(
    ("ns", "offset", "text"),
    [
        (-1, 0, "1969-12-31T23:59:59.999999999Z"),
        (1_500_000_000_120_000_000, -4 * 3600, "2017-07-13T22:40:00.12-04:00"),
        (10 * SECOND, 19800, "1970-01-01T05:30:10+05:30"),
        (0, 3208, "1970-01-01T00:53:28+00:53"),
        (910_692_730_085 * SECOND, 0, "9999-09-14T02:48:05Z"),  # The year 30828.
        (-(10**11) * SECOND, 0, "0000-02-15T14:13:20Z"),
    ],
)
def test_times_are_written_as_go_does(ns, offset, text):
    assert format_time(ns, offset) == text


def test_the_local_zone_is_that_of_the_instant(time_zone):
    time_zone("EST5EDT,M3.2.0,M11.1.0")
    assert [format_time(s * SECOND)[-6:] for s in (1_500_000_000, 1_515_000_000)] == [
        "-04:00",
        "-05:00",
    ]
    assert format_time(2**63 * SECOND).startswith("9999-")


@given(st.datetimes(timezones=st.just(UTC)))
def test_the_calendar_agrees_with_datetime(moment):
    ns = (moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1) * 1000
    assert parse_time(moment.isoformat()) == (ns, 0)
    assert datetime.fromisoformat(format_time(ns, 0)) == moment
