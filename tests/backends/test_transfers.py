"""Whole packs go up in one request, and come down in one request, piece by piece."""

import os

import pytest

from cloudrestic_backends import NotFoundError, StoreError, TransientError, Transport, open_store
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.mock_s3 import Reply, refusal, running_mock_s3

MIB = 1 << 20
DATA = os.urandom(11 * MIB + 3)


def reliable(url, **options):
    return ReliableStore(open_store(url, options), Retry(sleep=lambda _: None))


@pytest.fixture
def mock():
    with running_mock_s3() as server:
        server.objects["a"] = DATA
        yield server


@pytest.fixture
def backed_up(cli, mock, source):
    del mock.objects["a"]
    (source / "file").write_bytes(DATA[: 2 * MIB])
    cli("-r", mock.url, "backup", "--init", ".")


def answer_for_data(mock, reply):
    """Give this reply to every request for the pack that holds the backed-up file."""
    mock.intercept = lambda request: len(mock.objects.get(request.key, b"")) > MIB and reply


def answer_for_trees(mock, reply):
    """Give this reply to every request for the pack that holds the trees."""
    mock.intercept = lambda request: (
        request.key.startswith("data/") and len(mock.objects[request.key]) < MIB and reply
    )


@pytest.mark.parametrize("kind", ["s3", "local", "memory"])
def test_pieces_are_adjacent_and_short_only_at_the_end(request, tmp_path, kind):
    url = request.getfixturevalue("s3_url") if kind == "s3" else f"{kind}:{tmp_path}"
    with reliable(url) as store:
        store.put("a", DATA)
        pieces = list(store.get_in_pieces("a", 5, [1, 9 * MIB, 3 * MIB, 7]))
        assert list(map(len, pieces)) == [1, 9 * MIB, 2 * MIB - 3, 0]
        assert (b"".join(pieces) == DATA[5:], store.streams) == (True, kind != "memory")
        assert list(store.get_in_pieces("a", len(DATA), [1, 2])) == [b"", b""]
        with pytest.raises(NotFoundError):
            next(store.get_in_pieces("b", 0, [1]))


def test_a_pack_takes_one_request_in_each_direction(mock):
    with reliable(mock.url) as store:
        store.put("small", b"1")
        mock.requests.clear()
        store.put("b", DATA * 2)
        assert b"".join(store.get_in_pieces("b", 0, [MIB] * 23)) == DATA * 2
    assert [request.method for request in mock.requests] == ["PUT", "GET"]


def test_a_download_that_is_cut_goes_on_from_the_piece_that_it_reached(mock):
    def cutting(request):
        reply = mock.answer(request)
        reply.cut_at = 3 * MIB + 5
        return reply

    mock.intercept = cutting
    with reliable(mock.url) as store:
        assert b"".join(store.get_in_pieces("a", 0, [MIB] * 11)) == DATA[: 11 * MIB]
    starts = [request.headers["Range"].split("-")[0] for request in mock.requests]
    assert starts == [f"bytes={n * MIB}" for n in (0, 3, 6, 9)]


def test_pieces_are_never_taken_from_another_range(mock):
    mock.intercept = lambda request: Reply(body=DATA)
    with reliable(mock.url) as store:
        assert b"".join(store.get_in_pieces("a", 0, [MIB] * 12)) == DATA
        for offset in (0, 1):
            with pytest.raises(StoreError, match="different range"):
                next(store.get_in_pieces("a", offset, [MIB]))


@pytest.mark.parametrize(
    ("reply", "hint"),
    [
        (Reply(206, b"x", (("Content-Range", "bytes 7-7/9"),)), "check for a proxy"),
        (refusal(403, "AccessDenied"), "check the credentials"),
        (refusal(404, "NoSuchKey"), "another snapshot may have"),
    ],
    ids=["wrong range", "denied", "missing"],
)
@pytest.mark.usefixtures("backed_up")
def test_a_restore_blames_the_repository_only_for_its_own_faults(cli, mock, out, reply, hint):
    answer_for_data(mock, reply)
    assert f"hint: {hint}" in cli("-r", mock.url, "restore", "latest", "-t", out, code=1).err
    assert not (out / "file").exists()


@pytest.mark.parametrize(
    ("answer", "flags"),
    [
        (answer_for_data, ["--read-data"]),
        (answer_for_trees, ["--read-data"]),
        (answer_for_trees, []),
    ],
)
@pytest.mark.usefixtures("backed_up")
def test_a_check_that_is_refused_a_pack_fails_without_claiming_damage(cli, mock, answer, flags):
    answer(mock, refusal(403, "AccessDenied"))
    said = cli("-r", mock.url, "check", *flags, code=1).err
    assert "the store did not return every pack" in said and "hint: check the credentials" in said
    assert "damaged" not in said


@pytest.mark.usefixtures("backed_up")
def test_a_refused_pack_does_not_hide_damage_to_another(cli, mock):
    answer_for_trees(mock, refusal(403, "AccessDenied"))
    key = max(mock.objects, key=lambda key: len(mock.objects[key]))
    mock.objects[key] = bytes(16) + mock.objects[key][16:]
    assert "the repository is damaged" in cli("-r", mock.url, "check", "--read-data", code=1).err


@pytest.mark.usefixtures("backed_up")
def test_a_restore_that_is_refused_the_trees_gives_the_advice_of_the_store(cli, mock, out):
    answer_for_trees(mock, refusal(403, "AccessDenied"))
    said = cli("-r", mock.url, "--no-cache", "restore", "latest", "-t", out, code=1).err
    assert "hint: check the credentials" in said


def test_a_download_that_stalls_says_so(mock):
    mock.intercept = lambda request: Reply(body=DATA[:9], cut_at=2, stalls=True)
    store = open_store(mock.url, transport=Transport(stuck_timeout=0.3))
    with store, pytest.raises(TransientError, match="/a: the server stopped responding"):
        store.get("a")


def test_a_chosen_number_of_connections_and_a_rate_limit_keep_transfers_few(mock):
    limited = ReliableStore(open_store(mock.url), transport=Transport(upload_limit=MIB))
    with reliable(mock.url) as free, reliable(mock.url, **{"s3.connections": "3"}) as chosen:
        assert (free.transfers, chosen.transfers, limited.transfers) == (25, 3, 5)


def test_parts_that_do_not_add_up_never_pass(mock):
    def lose_a_part(request):
        if request.method == "POST" and "uploadId" in request.query:
            del mock.parts[request.key][2]

    mock.intercept = lose_a_part
    with reliable(mock.url) as store, pytest.raises(StoreError, match="parts have the wrong size"):
        store.put("b", DATA * 3)


def test_a_lost_answer_to_the_last_step_is_no_reason_to_write_again(mock):
    def intercept(request):
        if request.method == "POST" and "uploadId" in request.query and mock.parts:
            mock.answer(request)
            return refusal(500, "InternalError")
        return request.method == "PUT" and not request.query and refusal(403, "AccessDenied")

    mock.intercept = intercept
    with reliable(mock.url) as store:
        store.put("b", DATA * 3)
    assert mock.objects["b"] == DATA * 3
