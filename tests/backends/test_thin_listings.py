"""The fast parser of S3's listings gives what botocore gives, or leaves the page to it."""

import json
from urllib.parse import quote_plus
from xml.sax.saxutils import escape

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cloudrestic_backends import StoreError
from cloudrestic_backends.s3.thin.listings import parse_listing
from tests.support.thin import http_reply

ODD = [*"a/ +%&<>\"';]\t\n\r\0\x10\x7f\x85é\u2028\ufffe😀", "%2F", "%00", "%ff", "&amp;", "]]>"]
PLAIN = [*"ab/ +%&<>\"'é😀", "%2F", "%00", "%ff", "&amp;"]
OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
)
EXTRAS = [
    "",
    "<Owner><ID>1</ID><DisplayName>me</DisplayName></Owner>",
    "<ChecksumAlgorithm>CRC32</ChecksumAlgorithm><ChecksumType>FULL_OBJECT</ChecksumType>",
]
DAMAGE = [
    *("", "<", ">", "&", " ", "\r", "\0", "1", "<!--", "<![CDATA[", "&#13;", "<Key>k</Key>"),
    *("<Contents>", "</Contents>", "<IsTruncated>false</IsTruncated>", "</ListBucketResult>"),
]
shared = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)


def element(name, content):
    return f"<{name}>{content}</{name}>"


@st.composite
def pages(draw, alphabet):
    names = st.lists(st.sampled_from(alphabet), min_size=1, max_size=5).map("".join)
    is_encoded, quote = draw(st.booleans()), draw(st.sampled_from(['"', "&quot;", "&#34;"]))
    order, extra = draw(st.permutations(range(6))), draw(st.sampled_from(EXTRAS))

    def spelt(name):
        if is_encoded:
            return quote_plus(name, safe=draw(st.sampled_from(["/", "/%é"])))
        return escape(name, {'"': quote, "'": draw(st.sampled_from(["'", "&apos;", "&#39;"]))})

    def entry(key):
        moment = draw(st.sampled_from(["2026-01-31T23:59:59.999Z", "1969-12-31T23:59:59Z"]))
        fields = [
            element("Key", spelt(key)),
            element("LastModified", moment),
            element("ETag", f"{quote}0a-2{quote}"),
            element("Size", draw(st.integers(0, 1 << 45))),
            element("StorageClass", draw(st.sampled_from(["STANDARD", "GLACIER", ""]))),
        ]
        return element("Contents", "".join(fields[n] + extra * (n == 2) for n in order if n < 5))

    parts = [element("Name", "bucket"), "<Prefix/>", element("MaxKeys", 1000)]
    parts += [element("EncodingType", "url")] * is_encoded
    parts += map(entry, draw(st.lists(names, max_size=3)))
    for folder in draw(st.lists(names, max_size=2)):
        parts.append(element("CommonPrefixes", element("Prefix", spelt(f"{folder}/"))))
    cursor = draw(st.sampled_from([None, "NextContinuationToken", "NextMarker"]))
    parts.append(element("IsTruncated", "true" if cursor else "false"))
    parts += [element(cursor, spelt(draw(names)))] if cursor else []
    return f"{OPENING}{''.join(draw(st.permutations(parts)))}</ListBucketResult>".encode()


@pytest.fixture(params=["false", "true"], ids=["v2", "v1"])
def both(request, raw, opened):
    """A function that gives what each path makes of a page."""
    options = {"endpoint": raw.endpoint, "list-objects-v1": request.param}
    buckets = [opened("s3://bucket", options, is_thin=is_thin) for is_thin in (True, False)]

    def outcome(bucket):
        bucket._facts.encodes_unasked = False
        try:
            return bucket.list_items("", None, deep=False)
        except StoreError as error:
            return type(error), str(error)

    def outcomes(page):
        raw.answer = lambda request: [http_reply(200, page)]
        return list(map(outcome, buckets))

    return outcomes


@settings(shared, max_examples=100)
@given(page=pages(PLAIN))
def test_an_ordinary_page_is_parsed_without_botocore_and_gives_the_same(both, paths, page):
    thin, sdk = both(page)
    assert (thin, paths.handed_over) == (sdk, [])


@settings(shared, max_examples=100)
@given(page=pages(ODD))
def test_a_page_with_odd_keys_gives_the_same(both, page):
    thin, sdk = both(page)
    assert thin == sdk


@shared
@given(page=pages(PLAIN), chance=st.randoms(use_true_random=True))
def test_a_damaged_page_gives_the_same(both, page, chance):
    """Most damage is refused at once, so this looks for some that the parser accepts."""
    for _ in range(10):
        at = chance.randrange(len(page))
        rest = page[at + chance.choice([0, 0, 1, 2, 30]) :]
        damaged = page[:at] + chance.choice(DAMAGE).encode() + rest
        if parse_listing(damaged, {"IsTruncated"}):
            break
    thin, sdk = both(damaged)
    assert thin == sdk


@settings(max_examples=20)
@given(pages(PLAIN))
def test_no_part_of_a_page_is_a_page(page):
    assert parse_listing(page, {"IsTruncated"})
    assert not any(parse_listing(page[:cut], {"IsTruncated"}) for cut in range(len(page)))


@pytest.mark.parametrize("is_thin", [True, False])
def test_a_page_that_names_a_next_one_is_not_the_last_just_because_it_does_not_say(
    raw, opened, is_thin
):
    entry = "<Contents><Key>a</Key><Size>1</Size></Contents>"
    body = f"<ListBucketResult><NextContinuationToken>t</NextContinuationToken>{entry}"
    raw.answer = lambda request: [http_reply(200, f"{body}</ListBucketResult>".encode())]
    options = {"endpoint": raw.endpoint, "bucket-lookup": "path"}
    assert (
        opened("s3://bucket", options, is_thin=is_thin).list_items("", None, deep=True).next == "t"
    )


def s3_pages(request):
    if b"continuation-token=t" not in request:
        body = "<IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken>"
    else:
        body = "<IsTruncated>false</IsTruncated><Contents><Key>a</Key><Size>0</Size></Contents>"
    return [http_reply(200, f"<ListBucketResult>{body}</ListBucketResult>".encode())]


def gcs_pages(request):
    page = {"prefixes": ["a/"]} if b"pageToken=t" in request else {"nextPageToken": "t"}
    return [http_reply(200, json.dumps(page).encode(), "Content-Type: application/json")]


def test_a_page_of_delete_markers_does_not_prove_an_absence_on_s3(raw, opened):
    raw.answer = s3_pages
    bucket = opened("s3://bucket", {"endpoint": raw.endpoint, "bucket-lookup": "path"})
    assert [item.key for item in bucket.peek("a")] == ["a"]
    assert bucket._as_listed("a").key == "a"


def test_an_empty_page_does_not_prove_an_absence_on_gcs(raw, opened):
    raw.answer = gcs_pages
    bucket = opened("gs://bucket", {"endpoint": raw.endpoint, "access-token": "dummy"})
    assert [item.key for item in bucket.peek("a")] == ["a/"]
