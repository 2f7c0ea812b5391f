"""No legal key and no header fails an object, or changes it on its way through a snapshot."""

import gzip
import re
from email.header import decode_header, make_header
from email.message import Message

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from cloudrestic import BackupIncompleteError, RestoreIncompleteError
from cloudrestic_backends import StoreError, Transport, open_store
from cloudrestic_backends.bucket import Item, open_bucket
from cloudrestic_backends.network.headers import HeaderCodec
from tests.support.buckets import GcsFolder, back_up, content, data_of, fill, restore, update
from tests.support.mock_s3 import Reply, running_mock_s3
from tests.support.trees import MIB, noise

ODD = "\x01\t\n\r\x10\x1f\x7f\x85 \xa0\u2028\ufffe\uffff/.+%&<>#?\\\"'=;é😀"
TEXT = st.text(
    st.sampled_from(ODD) | st.characters(codec="utf-8", exclude_characters="\0"), max_size=8
)
ROOM = 1024 - 33
"""The bytes that are left for a key after the prefix of a test's folder."""


def longest(key):
    return key + "x" * (ROOM - len(key.encode()))


KEYS = TEXT.filter(bool) | TEXT.map(longest)
ATTRIBUTES = st.dictionaries(
    st.sampled_from(["content-disposition", "cache-control"]) | TEXT.map("meta.n{}".format),
    TEXT | TEXT.map('attachment; filename="{}"'.format),
    max_size=3,
).map(lambda found: {name: v for name, v in found.items() if v or name.startswith("meta.")})
ILLEGAL = {
    "aws": r"(?!)",
    "gcs": r"[\r\n]",
    "azure": r"\\|\.(/|\Z)|[\x00-\x1f\ufffe\uffff]",
}


def everything_in(bucket):
    found = {}
    for item in bucket.list_items("", None, deep=True).items:
        data, attributes = bucket.read(item, 0, item.size)
        attributes = {k: v for k, v in attributes.items() if k != "content-type"}
        found[item.key] = data, bucket.as_stored(attributes)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", ILLEGAL)
def test_any_key_and_header_survive_backup_update_restore_and_delete(
    repo, strict, new_bucket, kind
):
    service = strict(kind) if kind != "azure" else None
    new_folder = {"aws": lambda: service.folder(), "gcs": GcsFolder}.get(
        kind, lambda: new_bucket(kind)
    )
    keys = KEYS.filter(lambda key: not re.search(ILLEGAL[kind], key))

    @settings(max_examples=6, suppress_health_check=list(HealthCheck), phases=["generate"])
    @given(st.dictionaries(keys, ATTRIBUTES, min_size=9, max_size=12))
    def check(objects):
        source, target = new_folder(), new_folder()
        ours, theirs = (open_bucket(f.url, f.options, Transport()) for f in (source, target))
        late, gone, surplus = list(objects)[:2], list(objects)[2:4], list(objects)[2:6]
        for key in objects.keys() - late:
            ours.write(key, b"=" + key.encode(), objects[key])
        back_up(repo, source)
        for key in late:
            ours.write(key, b"=" + key.encode(), objects[key])
        ours.delete(gone)
        snapshot = update(repo, source, *late, *gone).snapshot
        assert snapshot.tree == back_up(repo, source, force=True).snapshot.tree
        for key in surplus:
            theirs.write(key, b"surplus", {})
        restore(repo, target, snapshot.id, delete=True, verify=True)
        assert everything_in(theirs) == {
            key: (b"=" + key.encode(), theirs.as_stored(objects[key]))
            for key in objects.keys() - gone
        }
        assert restore(repo, target, snapshot.id).items_restored == 0

    check()
    assert not (service and service.proxy.breaches)


@pytest.mark.parametrize("codec", [HeaderCodec("[^a-z.%0-9]", "%{}"), HeaderCodec(r"\W", "_x{}_")])
@given(TEXT, TEXT)
@example("Zoë", " outer spaces ")
def test_user_metadata_comes_back_from_its_headers_as_it_was(codec, name, value):
    attributes = {"meta." + re.sub("[%_]", "", name): value}
    headers = codec.encode(attributes)
    assert all(re.fullmatch("([!-~]([ -~]*[!-~])?)?", text) for text in headers.values())
    assert codec.decode(headers) == attributes


def test_metadata_names_that_differ_only_in_case_are_both_kept(repo, new_bucket):
    source, target = new_bucket("gcs"), new_bucket()
    source.put("f", Metadata={"Name": "1", "name": "2"})
    back_up(repo, source)
    restore(repo, target, verify=True)
    assert target.read()["f"][-1] == {"%4eame": "1", "name": "2"}


@pytest.mark.parametrize("kind", ["seaweed", "azure"])
def test_a_metadata_name_and_its_escaped_form_are_both_kept(repo, new_bucket, kind):
    source, target = new_bucket("gcs"), new_bucket(kind)
    source.put("f", Metadata={"a b": "1", "a%20b": "2", "a_x20_b": "3"})
    back_up(repo, source)
    restore(repo, target, verify=True)
    assert sorted(target.read()["f"][-1].values()) == ["1", "2", "3"]


def test_keys_that_xml_cannot_carry_are_written_in_parts_and_deleted(repo, strict):
    service = strict("aws")
    source, target = service.folder(), service.folder()
    source.client = target.client = service.strict_client()
    fill(source, objects := {"large\x10": noise(9 * MIB), "kept": b"1"})
    fill(target, dict.fromkeys(["odd\x10.jpg", "kept ", "a\rb", "\uffff", "plain", "more"], b"x"))
    back_up(repo, source)
    update(repo, source, "missing\x10")
    restore(repo, target, delete=True)
    assert (data_of(target), service.proxy.breaches) == (objects, [])


@pytest.mark.parametrize("spelling", ["odd&#x10;&#16;&#13;", "odd\x10\x10\r"])
def test_a_listing_that_is_not_valid_xml_gives_its_keys_exactly(spelling):
    item = f"<Contents><Key>{spelling}&amp;#16;</Key><Size>1</Size></Contents>"
    with running_mock_s3() as mock:
        mock.intercept = lambda request: Reply(body=f"<R><Name/>\r\n{item}</R>\r\n".encode())
        assert [info.key for info in open_store(mock.url).list()] == ["odd\x10\x10\r&#16;"]


def test_keys_that_the_server_takes_for_one_are_reported_and_not_mixed(repo, strict):
    source, target = strict("aws").folder(), strict("r2").folder()
    first = {"e\u0301": b"1", "e\u0301d/f": b"2", "\xe9d/own": b"3", "lone-o\u0308": b"4"}
    fill(source, objects := first | {"\xe9": b"second", "\xe9d/f": b"second"})
    back_up(repo, source)
    for _ in range(2):
        with pytest.raises(RestoreIncompleteError) as raised:
            restore(repo, target)
        assert (raised.value.result.problem_count, data_of(target)) == (2, first)
    restore(repo, exact := strict("aws").folder())
    assert data_of(exact) == objects


@pytest.mark.parametrize(
    "odd",
    [
        {"Content-Length": None},
        {"Content-Length": "unknown"},
        {"Last-Modified": "yesterday"},
        {"ETag": None},
        {"x-amz-missing-meta": "", "Expires": "0", "x-amz-object-lock-retain-until-date": "?"},
    ],
)
def test_an_odd_header_in_the_reply_to_head_fails_nothing(repo, strict, monkeypatch, odd):
    from cloudrestic_backends.testing import strict_proxy as module

    def forward(upstream, request, real=module.forward):
        reply = real(upstream, request)
        of_get = {k: v for k, v in odd.items() if k == "Expires"}  # It is one of the attributes.
        for name, value in (odd if request.method == "HEAD" else of_get).items():
            reply.headers.discard(name)
            reply.headers.extend({name: value} if value is not None else {})
            reply.has_length = "Content-Length" in reply.headers
        return reply

    monkeypatch.setattr(module, "forward", forward)
    service = strict("aws")
    source, target = service.folder(), service.folder()
    source.put("f", gzip.compress(b"text"), ContentEncoding="gzip")
    assert back_up(repo, source).snapshot.tree == update(repo, source, "f").snapshot.tree
    assert [restore(repo, target, verify=True).items_restored for _ in range(2)] == [1, 0]
    assert open_store(source.url, source.options).stat("f").size == len(gzip.compress(b"text"))


def test_raw_utf8_in_headers_stays_the_same_text(repo, new_bucket):
    source, target, unicode_target = new_bucket(), new_bucket(), new_bucket("gcs")

    def add_raw(request, **_):
        request.headers["x-amz-meta-author"] = "Zoë"

    source.client.meta.events.register("request-created.s3.PutObject", add_raw)
    try:
        source.put("f", b"1", ContentDisposition='attachment; filename="Grüße \\"1\\".pdf"')
    finally:
        source.client.meta.events.unregister("request-created.s3.PutObject", add_raw)
    back_up(repo, source)
    assert restore(repo, source).items_restored == 0
    restore(repo, target, verify=True)
    head = target.client.head_object(Bucket=target.bucket, Key=f"{target.prefix}/f")
    (message := Message())["Content-Disposition"] = head["ContentDisposition"]
    assert message.get_content_disposition() == "attachment"
    assert message.get_filename() == 'Grüße "1".pdf'
    assert str(make_header(decode_header(head["Metadata"]["author"]))) == "Zoë"
    back_up(repo, target)
    restore(repo, unicode_target)
    assert unicode_target.read()["f"][-1] == {"author": "Zoë"}


@pytest.mark.parametrize("kind", ["r2", "gcs", "azure"])
def test_a_gzip_object_is_saved_as_it_is_stored(repo, strict, new_bucket, kind):
    service = strict(kind) if kind != "azure" else None
    source, target = (service.folder() if kind == "r2" else new_bucket(kind) for _ in range(2))
    packed = {"small": gzip.compress(b"text" * 100), "large": gzip.compress(noise(5 * MIB), 1)}
    for key, data in packed.items():
        source.put(key, data, ContentEncoding="gzip")
    fill(source, {"plain": b"text" * 100, "empty": b""})
    assert back_up(repo, source).snapshot.tree == update(repo, source, *packed).snapshot.tree
    assert [restore(repo, target, verify=True).items_restored for _ in range(2)] == [4, 0]
    assert target.read() == source.read()
    assert {key: content(repo, "latest", f"/{key}") for key in packed} == packed


@pytest.mark.parametrize("way", ["gcs", "adlfs"])
def test_a_gzip_object_that_never_comes_as_stored_is_reported_as_such(
    repo, strict, new_bucket, way
):
    source = new_bucket("azure" if way == "adlfs" else "gcs")
    strict("gcs")
    for key, size in {"longer": 1000, "shorter": 1, "large": 5 * MIB}.items():
        data = gzip.compress(noise(size) if key == "large" else bytes(size), 1)
        source.put(key, data, ContentEncoding="gzip", ContentType="application/gzip")
    source.put("plain", b"1")
    if way == "adlfs":
        source.url = f"az://backups/{source.prefix}"
    with pytest.raises(BackupIncompleteError) as raised:
        back_up(repo, source)
    causes = [gap.cause for gap in raised.value.result.snapshot.unread]
    assert len(causes) == 3 and all("stored bytes are out of reach" in cause for cause in causes)


def test_a_server_that_always_decompresses_is_not_believed_though_the_length_fits():
    headers = ("ETag", '"v"'), ("x-goog-stored-content-encoding", "gzip")
    with running_mock_s3() as mock:
        mock.intercept = lambda request: Reply(body=b"12345", headers=headers)
        bucket = open_bucket(mock.url, {}, Transport())
        with pytest.raises(StoreError, match="decompressed on the way"):
            bucket.read(Item("k", 5, version="v"), 0, 5)
    assert [request.headers["Accept-Encoding"] for request in mock.requests] == ["identity", "gzip"]
    assert "accept-encoding" not in mock.requests[1].headers["Authorization"]
