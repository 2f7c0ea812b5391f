"""Splitting one transfer over several connections, when that is faster."""

import os

import pytest

from cloudrestic_backends import StoreError, open_store
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from cloudrestic_backends.wrappers.striping import Striping, gather
from tests.support.mock_s3 import Reply, refusal, running_mock_s3

MIB = 1 << 20
DATA = os.urandom(11 * MIB + 3)


def choices(whole, striped, count, prepare=lambda striping: None):
    """Return whether each transfer was striped, given the two rates in MiB/s."""
    now, made = [0.0], []
    striping = Striping(lambda: now[0])
    prepare(striping)
    for _ in range(count):
        with striping.transfer(16 * MIB) as is_striped:
            now[0] += 16 / (striped if is_striped else whole)
            made.append(is_striped)
    return made


def test_stripes_stay_where_they_pay_and_are_seldom_tried_where_they_do_not():
    assert choices(20, 60, 200) == [False] * 2 + [True] * 198
    assert sum(choices(2, 2.1, 200)) == 12
    assert sum(choices(2, 2.1, 300)) == 24
    assert not any(choices(100, 400, 300))


def test_a_far_server_gets_stripes_at_once_and_a_busy_one_none():
    def far(striping):
        striping.note_round_trip(0.05)

    assert all(choices(20, 60, 5, far))
    assert not choices(20, 60, 1, lambda s: (far(s), s.note_round_trip(0.001)))[0]
    assert not any(choices(20, 60, 200, Striping.back_off))


def eager(url, **options):
    store = ReliableStore(open_store(url, options), Retry(sleep=lambda _: None))
    for striping in filter(None, (store._stripes_up, store._stripes_down)):
        striping._enter(striped=True, hold=99)
        striping._has_begun = True
    return store


def test_striped_transfers_give_the_same_bytes(s3, s3_url):
    with eager(s3_url) as store:
        store.put("a", DATA)
        assert store.stat("a").version.endswith("-3")
        for offset, length in ((0, len(DATA)), (5, 9 * MIB), (9 * MIB, 30 * MIB)):
            assert store.get("a", offset, length) == DATA[offset : offset + length]


@pytest.mark.parametrize("reply", [refusal(503, "SlowDown"), refusal(501, "NotImplemented")])
def test_a_refused_stripe_ends_striping_and_leaves_no_parts(reply):
    with running_mock_s3() as mock, eager(mock.url) as store:
        mock.intercept = lambda request: request.query.get("partNumber") == "2" and reply
        store.put("a", DATA)
        store.put("b", DATA)
        assert (mock.objects == {"a": DATA, "b": DATA}, mock.parts) == (True, {})
        assert len(mock.sent("POST")) == 1
        mock.intercept = lambda r: (
            not r.headers["Range"].startswith("bytes=0-") and refusal(503, "SlowDown")
        )
        assert store.get("a", 0, len(DATA)) == DATA


def test_a_chosen_number_of_connections_is_kept_to():
    with running_mock_s3() as mock, eager(mock.url, **{"s3.connections": "5"}) as store:
        store.put("a", DATA)
        mock.requests.clear()
        assert (store.get("a", 0, len(DATA)) == DATA, len(mock.requests)) == (True, 1)


def lose_a_part(mock):
    def intercept(request):
        if request.method == "POST" and "uploadId" in request.query:
            del mock.parts[request.key][2]

    mock.intercept = intercept


def test_parts_that_do_not_add_up_never_pass():
    with running_mock_s3() as mock, eager(mock.url) as store:
        lose_a_part(mock)
        store.put("a", DATA)
        assert mock.objects["a"] == DATA
        with pytest.raises(StoreError, match="joined parts have the wrong size"):
            store.put("b", DATA * 3)


def test_a_lost_answer_to_the_last_step_is_no_reason_to_write_again():
    def intercept(request):
        if request.method == "POST" and "uploadId" in request.query and mock.parts:
            mock.answer(request)
            return refusal(500, "InternalError")
        return request.method == "PUT" and not request.query and refusal(403, "AccessDenied")

    with running_mock_s3() as mock, eager(mock.url) as store:
        mock.intercept = intercept
        store.put("a", DATA)
        assert mock.objects["a"] == DATA


def test_a_server_that_ignores_ranges_is_read_the_plain_way():
    with running_mock_s3() as mock, eager(mock.url) as store:
        mock.intercept = lambda request: Reply(body=DATA)
        assert store.get("a", 0, len(DATA)) == DATA


def test_stripes_with_gaps_between_them_are_not_joined():
    with pytest.raises(StoreError, match="cut short"):
        gather(lambda start, length: DATA[start : start + length - 1], 0, 400)


def test_a_slow_down_on_any_request_ends_striping():
    with running_mock_s3() as mock, eager(mock.url) as store:
        replies = iter([refusal(503, "SlowDown")])
        mock.intercept = lambda request: next(replies, None)
        store.put("small", b"1")
        store.put("a", DATA)
        assert not mock.sent("POST")
