"""Joining reads of nearby blobs into one request."""

from hypothesis import given
from hypothesis import strategies as st

from cloudrestic.repository.index.blob_index import BlobLocation
from cloudrestic.repository.packs.spans import MAX_GAP, MAX_SPAN, join_spans, split_span


def test_neighbours_share_a_request_and_far_blobs_do_not():
    places = [(0, 0, 100), (0, 100 + MAX_GAP, 50), (0, 151 + 2 * MAX_GAP, 1), (1, 0, 7)]
    spans = join_spans((BlobLocation(*place, 0), b"") for place in reversed(places))
    assert [span[:3] for span in spans] == [(0, 0, 150 + MAX_GAP), *places[2:]]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1 << 26), st.integers(32, 1 << 25))))
def test_every_blob_lies_in_exactly_one_span_of_bounded_size(places):
    blobs = [(BlobLocation(*place, 0), b"") for place in places]
    spans = list(join_spans(blobs))
    assert [blob for span in spans for blob in span.blobs] == sorted(blobs)
    for span in spans:
        assert span.length <= max(MAX_SPAN, span.blobs[0][0].length)
        for place, _ in span.blobs:
            assert place.pack == span.pack
            assert span.offset <= place.offset <= span.offset + span.length - place.length


def test_a_span_is_split_into_adjacent_parts_that_cut_no_blob():
    places = [(0, 40), (40, 100), (60, 35), (150, 40), (400, 40), (440, 32)]
    blobs = [(BlobLocation(1, offset, length, 0), b"%d" % offset) for offset, length in places]
    (span,) = join_spans(blobs)
    parts = split_span(span, 50)
    assert [(part.offset, part.length) for part in parts] == [
        (0, 140),
        (140, 50),
        (190, 250),
        (440, 32),
    ]
    assert [blob for part in parts for blob in part.blobs] == blobs
