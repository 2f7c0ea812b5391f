"""The parsers and encoders in C agree with the Python reference, on generated and mutated input."""

import json
import os
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cloudrestic import BackupOptions, DamageError, Node, native
from cloudrestic.format.duplicate_names import with_distinct_names
from cloudrestic.format.file_run import MODIFIED, NEW, ODD, UNCHANGED, FileRun, PlainFile
from cloudrestic.format.node import is_safe_name
from cloudrestic.format.printable import flips
from cloudrestic.format.strings import encode_name
from cloudrestic.format.tree import (
    decode_node,
    decode_tree,
    encode_owner,
    encode_tree,
    join_entries,
)
from cloudrestic.format.tree_runs import decode_in_runs
from cloudrestic.operations.backup.parent import is_unchanged
from tests.support.mutants import ROUNDS, mutants

ZONES = ["UTC", "Europe/Amsterdam", "America/St_Johns", "Africa/Monrovia", "Pacific/Kiritimati"]
TIMES = st.integers(-(8 * 10**18), 8 * 10**18) | st.integers(-9, 4 * 10**9).map(lambda s: s * 10**9)
NUMBERS = st.integers(0, 2**64 - 1) | st.integers(0, 2)
NAMES = st.text(st.characters(categories=["L", "N"], max_codepoint=0x2FFF), min_size=1, max_size=40)
FILES = st.builds(
    PlainFile,
    st.binary(min_size=32, max_size=32).filter(any),
    *[TIMES] * 3,
    NUMBERS,
    NUMBERS,
    st.integers(0, 2**32 - 1) | st.just(0),
    NUMBERS,
    st.integers(0, 0o777),
    *[st.integers(0, 2**32 - 1)] * 2,
    st.just(NEW),
    NAMES.map(str.encode),
).map(lambda file: file if file.size else file._replace(id=bytes(32)))


def as_node(file):
    fields = file._asdict()
    content, mode = fields.pop("id") if file.size else b"", fields.pop("permissions")
    fields = {name: value for name, value in fields.items() if name not in ("id", "state")}
    return Node(type="file", mode=mode, content=content, **fields)


def entry_of(node):
    return encode_tree([node])[len('{"nodes":[') : -3]


def is_as_decoded(entry):
    """Return whether C takes an entry as plain. If so, it must see just what Python sees."""
    file = FileRun(native.decode_files([entry]))[0]
    if file.state != ODD:
        node = decode_node(entry)
        assert replace(node, user="", group="", utc_offsets=None) == as_node(file), entry
        assert is_safe_name(file.name)
    return file.state != ODD


@pytest.mark.parametrize("zone", ZONES)
def test_a_plain_file_is_encoded_to_the_byte_and_decoded_again(time_zone, zone):
    time_zone(zone)

    @given(FILES, st.sampled_from(["", "ann", "zoë"]))
    def check(file, user):
        entry = entry_of(replace(as_node(file), user=user, group=user))
        owner = encode_owner(file.uid, file.gid, user, user).encode()
        assert native.encode_files(file.record() * 2, owner) == entry + b"," + entry
        assert is_as_decoded(entry)
        unread, same = file._replace(id=b"").record(), file._replace(state=UNCHANGED).record()
        assert native.match_files(unread, owner, entry + b"]}") == (same, len(entry))
        assert native.match_files(unread * 2, owner, entry + b"]}") is None

    check()


@pytest.mark.parametrize("file", [PlainFile(size=1, name=b"f"), PlainFile(state=ODD, name=b"f")])
def test_a_file_that_was_not_read_never_gets_into_a_tree(file):
    with pytest.raises(ValueError, match="has not been read"):
        native.encode_files(file.record(), b'"uid":0,"gid":0')


def test_every_day_around_leap_years_is_written_and_read_alike(time_zone):
    time_zone("UTC")
    days = (day for year in (-71, -1, 29, 53, 129) for day in range(year * 365, year * 365 + 900))
    files = [PlainFile(name=b"f", mtime_ns=day * 86400 * 10**9 - 1) for day in days]
    entries = [entry_of(as_node(file)) for file in files]
    records = b"".join(map(PlainFile.record, files))
    assert native.encode_files(records, b'"uid":0,"gid":0') == b",".join(entries)
    assert native.decode_files(entries) == records


def test_a_mutated_entry_is_refused_or_read_as_python_reads_it():
    file = PlainFile(
        b"i" * 32, 10**18 + 5, 951782400 * 10**9, 1, 2, 3, 4, 5, 0o644, name=b"f\xc3\xa9"
    )
    node = replace(as_node(file), user="me", utc_offsets=(3600, 0, -12600))
    seeds = [entry_of(node), entry_of(replace(node, size=0, content=b"", name=b"."))]
    assert sum(map(is_as_decoded, mutants(seeds))) > ROUNDS // 100


def test_a_mutated_entry_matches_only_if_nothing_but_its_id_differs():
    file, owner = PlainFile(b"i" * 32, 10**18, size=4, links=1, name=b"f"), b'"uid":0,"gid":0'
    matched = 0
    for text in mutants([entry_of(as_node(file))]):
        if found := native.match_files(file.record(), owner, text):
            matched += 1
            assert text[: found[1]] == entry_of(as_node(file._replace(id=found[0][:32])))
    assert 0 < matched < ROUNDS // 2


@pytest.mark.parametrize(
    "change",
    [
        {"mtime": "2023-02-29T00:00:00Z"},
        {"mtime": "2024-04-31T00:00:00Z"},
        {"mtime": "2024-01-01T24:00:00Z"},
        {"mtime": "2024-01-01T00:00:00.Z"},
        {"mtime": "9999-01-01T00:00:00Z"},
        {"inode": 2**64},
        {"mode": 1 << 23},
        {"size": 0},
        {"content": []},
        {"content": ["0" * 64]},
        {"content": ["A" * 64]},
        {"content": ["a" * 64] * 2},
        {"name": ".."},
        {"name": "a/b"},
        {"name": ""},
        {"name": "n" * 256},
        {"subtree": "a" * 64},
    ],
    ids=str,
)
def test_anything_unusual_is_left_to_python(change):
    usual = json.loads(
        entry_of(as_node(PlainFile(b"i" * 32, size=1, inode=1, name=b"f", permissions=1)))
    )
    assert is_as_decoded(json.dumps(usual, separators=",:").encode())
    assert not is_as_decoded(json.dumps(usual | change, separators=",:").encode())


def test_a_name_is_plain_exactly_if_it_needs_no_escape(source):
    edges = [point + step for point in flips() for step in (-1, 0)]
    characters = [chr(point) for point in {*range(1, 128), *edges} - {47, *range(0xD800, 0xE000)}]
    invalid = [b"\xff", b"\xc0\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe2\x82"]
    names = [b"x" + name for name in (*map(str.encode, characters), *invalid)]
    for name in names:
        os.close(os.open(name, os.O_CREAT))
    plain = 0, os.stat(".").st_dev, False, False, flips().tobytes()
    runs = (r for r in native.stat_files(tuple(names), False, plain) if isinstance(r, bytearray))
    expected = [name for name in names if encode_name(name).encode() == b'"%b"' % name]
    assert [name for run in runs for name in FileRun(run).names()] == expected


def random_nodes(chance, names):
    for name in names:
        small = [chance.randrange(2) for _ in range(4)]
        file = PlainFile(chance.randbytes(32), small[0], 0, *small[1:3], 0, small[3], name=name)
        odd = chance.choice([{"type": "dir"}, {"xattrs": ((b"a", b""),)}, *[{}] * 6])
        yield replace(as_node(file), **odd)


@pytest.mark.parametrize("flag", [None, "ignore_inode", "ignore_ctime"])
def test_files_are_compared_with_an_earlier_tree_as_python_compares_them(flag):
    chance, options = random.Random(flag), BackupOptions(**{flag: True} if flag else {})
    minds, seen = (flag != "ignore_inode", flag is None), set()
    for _ in range(500):
        old, new = (sorted(chance.sample([b"a", b"ab", b"b", b"c", b"\xc3\xa9"], 4)) for _ in "12")
        before = {node.name: node for node in random_nodes(chance, old)}
        files = [PlainFile(name=n, size=chance.randrange(2), inode=1, ctime_ns=1) for n in new]
        run = FileRun(bytearray().join(map(PlainFile.record, files)))
        entries = list(map(entry_of, before.values()))
        done, passed = native.compare_files(run.records, entries, True, *minds)
        for number, file in enumerate(files):
            earlier = before.get(file.name) if number < done else None
            if earlier and is_unchanged(as_node(file), earlier, options):
                file = file._replace(state=UNCHANGED, id=earlier.content or bytes(32))
            elif earlier:
                file = file._replace(state=MODIFIED)
            assert run[number] == file
            seen.add(file.state)
        assert done == len(files) or not is_as_decoded(entries[passed])
        assert done == len(files) or all(name < files[done].name for name in old[:passed])
    assert seen == {NEW, MODIFIED, UNCHANGED}


def until_damage(pieces):
    nodes = []
    try:
        for piece in pieces:
            nodes += [piece] if isinstance(piece, Node) else map(piece.node, range(len(piece)))
    except DamageError as error:
        nodes.append(str(error))
    return nodes


def test_a_tree_in_runs_has_the_nodes_and_the_damage_of_the_reference(monkeypatch):
    monkeypatch.setattr("cloudrestic.format.tree_runs._AT_A_TIME", 3)
    chance, id = random.Random(1), bytes(32)
    trees = []
    for _ in range(300):
        names = [b"%c" % letter for letter in chance.choices(b"abcdefghijklmnop", k=6)]
        names = chance.choice([sorted(set(names)), sorted(names), names])
        trees.append(join_entries(map(entry_of, random_nodes(chance, names))))
    for tree in (*trees, *mutants(trees)):
        expected = until_damage(with_distinct_names(id, decode_tree(tree)))
        assert until_damage(decode_in_runs(id, tree)) == expected, tree
