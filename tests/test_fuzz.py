"""Every parser handles randomly mutated input."""

from contextlib import suppress

import pytest
from msgspec.structs import replace

from cloudrestic import DamageError, Error, InputError, Node
from cloudrestic.files.patterns import PathFilter
from cloudrestic.format import index, pack, strings, tree
from cloudrestic.format.config import decode_config
from cloudrestic.format.ids import BlobType
from cloudrestic.format.lock import decode_lock
from cloudrestic.format.snapshot import decode_snapshot, snapshot_fields
from cloudrestic.repository.index.blob_index import BlobIndex
from cloudrestic.runtime.text import as_text
from cloudrestic_backends import Location, LocationError, bucket
from cloudrestic_backends.azure import address as azure
from cloudrestic_backends.gcs import service as gcs
from cloudrestic_backends.registry import split_url
from cloudrestic_backends.rest.store import RestStore
from cloudrestic_backends.s3 import address as s3
from cloudrestic_backends.sftp import address as sftp
from tests.support.mutants import ROUNDS, mutants

BLOBS = [
    pack.PackedBlob(BlobType.DATA, b"a" * 32, 0, 40, 0),
    pack.PackedBlob(BlobType.TREE, b"b" * 32, 40, 50, 900),
]
FILE = Node(name=b'a\xff"', type="file", mode=420, mtime_ns=10**18 + 5, size=9, content=bytes(64))
NODES = [
    FILE,
    Node(name=b"d", type="dir", subtree=bytes(32), xattrs=((b"user.a", b"b"),), user="me"),
    Node(name=b"l", type="symlink", link_target=b"\xfe", generic_attributes=b'{"a":1}'),
]
WHEN = b'"2020-01-02T03:04:05.6+01:00"'


def header(data):
    """Check that the two header readers agree, and that a header of one type is encoded alike."""
    records = pack.header_records(data)
    assert records == pack.records_by_type(pack.decode_header(data))
    if not all(records.values()):
        assert pack.header_records(encoded_header(records)) == records


def encoded_header(records):
    return b"".join(pack.encode_header(*each) for each in records.items())


def index_file(data):
    """Check that the two index readers return the same packs, or the same error."""

    def read(packs):
        try:
            return list(packs)
        except DamageError as error:
            return str(error)

    decoded = index.decode_index(data, allow_compressed=len(data) % 4 > 0)
    compact = read(decoded.compact)
    assert compact == read(map(index.compact, decoded.packs))
    if isinstance(compact, list):
        BlobIndex().add_file("", compact, (), is_legacy=False)


def tree_blob(data):
    list(tree.tree_references(data))
    for entry in tree.split_entries(data):
        if (content := tree.content_if_same(bytes(entry), FILE)) is not None:
            assert tree.encode_tree([replace(FILE, content=content)]) == tree.join_entries([entry])
        node = tree.decode_node(entry)
        assert next(tree.decode_tree(tree.encode_tree([node]))).name == node.name


def name(data):
    assert strings.unquote(strings.quote(data)) == data
    assert strings.shown(data).isprintable()
    strings.unquote(data.decode(errors="replace"))


def pattern(data):
    patterns = PathFilter([as_text(data)], [as_text(data)])
    for path in (data, b"/" + b"a" * 255, b"/a" * 100, b"/src/\xff/test/x.o"):
        assert {patterns.match(path), patterns.may_match_below(path)} <= {True, False}


def url(data):
    """Addresses are only taken apart; nothing is sent to them."""
    address = split_url(as_text(data))[1]
    rest = lambda text: RestStore(Location("rest", text)).close()  # noqa: E731
    for parse in (
        s3.parse_address,
        gcs.parse_address,
        azure.parse_address,
        sftp.parse_address,
        bucket.split_bucket,
        rest,
    ):
        try:
            parse(address)
        except LocationError as error:
            assert "hunter2" not in str(error) + error.hint or b":hunter2@" not in data


def document(data):
    for decode in (decode_config, decode_lock, lambda d: snapshot_fields(decode_snapshot("", d))):
        with suppress(Error):
            decode(data)


INDEX = index.encode_index([index.encode_pack_entry(index.IndexedPack("c" * 64, BLOBS))])
PARSERS = {
    header: [encoded_header(pack.records_by_type(blobs)) for blobs in (BLOBS, BLOBS[:1] * 2)],
    index_file: [INDEX, INDEX[9:-2], INDEX.replace(b"tree", b"data")],
    tree_blob: [tree.encode_tree(NODES), tree.encode_tree([FILE])],
    name: [rb"a\x00\u00e9\101\U0001fa75\n", "é\u200b".encode()],
    pattern: [b"/src/**/test/*.o", rb"![^a-z]?\*"],
    url: [
        b"s3:http://127.0.0.1:9/bucket/prefix",
        b"s3://bucket/prefix",
        b"gs:bucket:/prefix",
        b"sftp://me@[::1]:9//srv",
        b"sftp:me@localhost:srv",
        b"rest:http://me:hunter2@127.0.0.1:9/repo/",
    ],
    document: [
        b'{"version":2,"id":"%b","chunker_polynomial":"3da3358b4dc173"}' % (b"a" * 64),
        b'{"time":%b,"exclusive":true,"hostname":"h","pid":1,"deadline":%b}' % (WHEN, WHEN),
        b'{"time":%b,"tree":"%b","paths":["/"],"summary":{"backup_start":%b,"files_new":1}}'
        % (WHEN, b"a" * 64, WHEN),
    ],
}


@pytest.mark.parametrize("parse", PARSERS, ids=lambda parse: parse.__name__)
def test_a_parser_gives_a_result_or_says_what_is_wrong(parse):
    accepted = 0
    for data in mutants(PARSERS[parse]):
        try:
            parse(data)
            accepted += 1
        except (DamageError, InputError):
            pass
        except Exception as error:
            error.add_note(f"for {data[:400]!r}")
            raise
    assert accepted > ROUNDS // 100
