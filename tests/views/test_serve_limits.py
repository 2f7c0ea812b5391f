"""The REST server under pressure: slow and silent clients, few descriptors, and failed logins."""

import base64
import errno
import hashlib
import http.client
import json
import os
import resource
import socket
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from types import SimpleNamespace

import bcrypt
import pytest

import cloudrestic
from cloudrestic.views.rest_server import client, connections, logins, memory, server
from cloudrestic.views.rest_server.replies import RefusedError
from tests.support.cli import COMMAND, wait_until
from tests.support.tls import self_signed
from tests.support.trees import MIB, noise
from tests.views.asking import ask


def path_of(data):
    return f"/data/{hashlib.sha256(data).hexdigest()}"


def head(method, path, *headers):
    return "\r\n".join([f"{method} {path} HTTP/1.1", "Host: x", *headers, "", ""]).encode()


PACK = noise(6 * MIB)
UPLOAD = head("POST", path_of(b""), f"Content-Length: {200 * MIB}")
STALLS = {
    "silence": b"",
    "one byte": b"G",
    "half a header": head("GET", "/config")[:-5],
    "no body": UPLOAD,
    "half a body": UPLOAD + bytes(100),
    "half a refused body": head("POST", "/x", "Content-Length: 100") + b"x",
    "an unread download": head("GET", path_of(PACK)),
}


@pytest.fixture
def connect():
    """Return a function that opens a connection, sends some bytes, and leaves it open."""
    with ExitStack() as stack:

        def connect(url, data=b""):
            address = "127.0.0.1", int(url.rpartition(":")[2])
            sock = stack.enter_context(socket.create_connection(address, timeout=60))
            with suppress(ConnectionError):
                sock.sendall(data)
            return sock

        yield connect


@pytest.fixture
def serving(tmp_path):
    def serving(url=tmp_path / "root", progress=None, **options):
        options = {"no_auth": "htpasswd_file" not in options, "listen": "127.0.0.1:0", **options}
        return cloudrestic.serve(url, cloudrestic.ServeOptions(**options), progress=progress)

    return serving


@contextmanager
def serving_with_64_files(root, *flags):
    command = [*COMMAND, "-r", root, "serve", "--listen", "127.0.0.1:0", "--json", "--no-auth"]
    limited = ["sh", "-c", 'ulimit -n 64 && exec "$@"', "sh", *map(str, [*command, *flags])]
    with subprocess.Popen(limited, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())["url"]
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()


def is_closed(sock):
    """Read until the server closes the connection. The socket's timeout fails the test."""
    with suppress(ConnectionError):
        while sock.recv(MIB):
            pass
    return True


def works(url, data=PACK):
    stored = ask(url, "POST", path_of(data), data).status == 200
    return stored and ask(url, "GET", path_of(data)).data == data


def test_it_serves_during_and_after_a_flood_that_exceeds_its_descriptors(tmp_path, connect):
    with serving_with_64_files(tmp_path) as url:
        for sock in [connect(url) for _ in range(80)]:
            sock.close()
        assert works(url)
        stalls = "silence", "one byte", "half a header", "no body"
        socks = [connect(url, STALLS[stall]) for stall in stalls for _ in range(30)]
        assert works(url)
        for sock in socks:
            sock.close()


def test_stalled_tls_handshakes_do_not_use_up_the_descriptors(tmp_path, connect):
    _, certificate = self_signed(tmp_path)
    tls = ["--tls-cert", certificate, "--tls-key", tmp_path / "key.pem"]
    with serving_with_64_files(tmp_path, *tls) as url:
        for _ in range(80):
            connect(url, b"\x16\x03\x01")
        trust = ssl.create_default_context(cafile=certificate)
        with closing(http.client.HTTPSConnection(url[8:], timeout=60, context=trust)) as https:
            https.request("POST", path_of(PACK), PACK)
            assert https.getresponse().read() == b""
            https.request("GET", path_of(PACK))
            assert https.getresponse().read() == PACK


@pytest.mark.parametrize("stall", STALLS)
def test_stalled_clients_hold_no_thread_or_memory_against_others(serving, connect, stall):
    with serving(threads=1) as url:
        assert works(url)
        socks = [connect(url, STALLS[stall]) for _ in range(16)]
        assert works(url)
        for sock in socks:
            sock.close()


def test_a_stalled_upload_gives_up_its_memory_when_another_needs_it(serving, connect, monkeypatch):
    monkeypatch.setattr(memory, "_PIECE", 1)
    monkeypatch.setattr(memory, "_MOST_LAG", 0)
    monkeypatch.setattr(client, "_MOST_AHEAD", 0)
    held, set_held = [], memory.Memory.set_held
    monkeypatch.setattr(memory.Memory, "set_held", lambda *a: set_held(*a) or held.append(a[2]))
    with serving(max_body_size=len(PACK)) as url:
        upload = head("POST", path_of(PACK), f"Content-Length: {len(PACK)}")
        stalled = connect(url, upload + PACK[:-1])
        wait_until(lambda: len(PACK) - 1 in held)
        assert ask(url, "POST", path_of(PACK), PACK).status == 200
        assert is_closed(stalled)


def test_more_uploads_than_fit_in_memory_all_finish_within_the_budget(serving, monkeypatch):
    def note(budget, *arguments):
        set_held(budget, *arguments)
        with budget._freed:
            used.append(budget._used)

    monkeypatch.setattr(memory, "_PIECE", MIB)
    monkeypatch.setattr(memory, "_MOST_LAG", 600)
    used, set_held = [], memory.Memory.set_held
    monkeypatch.setattr(memory.Memory, "set_held", note)
    with serving(threads=2, max_body_size=len(PACK)) as url, ThreadPoolExecutor(6) as pool:
        assert all(pool.map(works, [url] * 6))
    assert (len(PACK) <= max(used) <= len(PACK) + 2 * MIB, used[-1]) == (True, 0)


def test_a_large_listing_is_refused_while_the_memory_is_in_use():
    budget = memory.Memory(threads=1, max_body=MIB)
    first, second = (type("Client", (), {"lag": 0})() for _ in range(2))
    budget.for_listing(first, 100 * MIB)
    budget.for_listing(second, 1000)
    with pytest.raises(RefusedError):
        budget.for_listing(second, 2 * MIB)
    budget.set_held(first, 0)
    budget.for_listing(second, 2 * MIB)


def test_a_head_has_a_time_limit_even_if_it_trickles(serving, connect, monkeypatch):
    monkeypatch.setattr(client, "_HEAD_SECONDS", 0.1)
    with serving() as url, pytest.raises(ConnectionError):
        sock = connect(url, b"GET /")
        wait_until(lambda: sock.sendall(b"a"), seconds=25)


def test_a_body_may_take_longer_than_any_time_limit_while_it_moves(serving, connect, monkeypatch):
    skipped = [0]
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + skipped[0])
    monkeypatch.setattr(client, "time", clock)
    with serving() as url:
        headers = "Content-Length: 5", "Expect: 100-continue"
        sock = connect(url, head("POST", path_of(b"hello"), *headers))
        assert sock.recv(100).startswith(b"HTTP/1.1 100")
        for byte in b"hello":
            skipped[0] += 100
            sock.sendall(bytes([byte]))
        assert sock.recv(100).startswith(b"HTTP/1.1 200")


def test_data_makes_up_for_lag_only_after_a_login(monkeypatch):
    def lag_after_a_minute(bytes_a_second, *, is_admitted):
        def recv(most):
            now[0] += 1
            lags.append(reader.lag)
            return bytes(bytes_a_second)

        ignored = dict.fromkeys(["setsockopt", "settimeout", "gettimeout"], lambda *_: None)
        lags, reader = [], client.Client(SimpleNamespace(recv=recv, **ignored), "127.0.0.1")
        reader.expect_request(has_begun=False)
        if is_admitted:
            reader.admit(0)
        for _ in range(60):
            reader.receive(MIB)
        return round(lags[-1])

    now = [0]
    monkeypatch.setattr(client, "time", SimpleNamespace(monotonic=lambda: now[0]))
    assert lag_after_a_minute(1000, is_admitted=True) < 0
    assert lag_after_a_minute(1, is_admitted=True) == 60
    assert lag_after_a_minute(1000, is_admitted=False) == 60


def test_the_crowded_address_gives_way_first_and_a_client_that_keeps_up_never_does():
    def chosen(**lags):
        """A name starts with the address, in upper case if a request is in progress."""
        clients = [
            SimpleNamespace(name=name, address=name[0].lower(), is_admitted=name.isupper(), lag=lag)
            for name, lag in lags.items()
        ]
        return getattr(connections.choose_laggard(clients), "name", None)

    busy = {f"a{n}": 0 for n in range(3, 9)}
    assert chosen(**busy, a1=1, a2=2, A1=100, b1=100) == "a2"
    assert chosen(**busy, a1=0, b1=100) == "b1"
    assert chosen(**busy, a1=-3, A1=2, b1=2) is None
    assert chosen(A1=1, A2=2, A3=-1, A4=0, a1=1) == "A2"


def test_a_limit_that_leaves_no_descriptors_is_an_error(serving, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (8, 8))
    with pytest.raises(cloudrestic.InputError, match="open files"), serving():
        pass


@pytest.mark.parametrize("shortage", ["descriptors", "threads"])
def test_it_recovers_when_something_else_took_what_it_needs(serving, monkeypatch, shortage):
    owner, name, error = {
        "descriptors": (socket.socket, "accept", OSError(errno.EMFILE, "Too many open files")),
        "threads": (threading.Thread, "start", RuntimeError("can't start new thread")),
    }[shortage]

    def fail_twice(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    errors, real, events = [error] * 2, getattr(owner, name), []
    with serving(progress=events.append) as url:
        monkeypatch.setattr(owner, name, fail_twice)
        while errors:
            with suppress(ConnectionError):
                ask(url, "HEAD", "/config")
        assert works(url, b"hello")
    assert len([event for event in events if "cannot accept" in event.message]) == 1


@pytest.mark.parametrize("number", [errno.EBADF, errno.EMFILE])
def test_the_command_fails_if_it_can_accept_no_more(cli, tmp_path, monkeypatch, connect, number):
    def listen(*address):
        connect(f":{(listener := real(*address)).getsockname()[1]}")
        return listener

    def fail(_):
        raise OSError(number, os.strerror(number))

    real = server._listen
    monkeypatch.setattr(server, "_listen", listen)
    monkeypatch.setattr(server, "_SHORTAGE_SECONDS", 0.1)
    monkeypatch.setattr(socket.socket, "accept", fail)
    run = cli("-r", tmp_path, "serve", "--no-auth", "--listen", "127.0.0.1:0", code=1)
    assert run.err.count(f"cannot accept connections any more: {os.strerror(number)}") == 1


def test_stopping_lets_an_upload_in_progress_finish(serving, hooks):
    def wait_for_the_stop():
        is_storing.set()
        wait_until(refuses_connections)

    def refuses_connections():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(url.rpartition(":")[2])))

    is_storing = threading.Event()
    hooks.once("put", "data/", wait_for_the_stop)
    with ThreadPoolExecutor(1) as pool, serving(hooks.url) as url:
        upload = pool.submit(ask, url, "POST", path_of(b"hello"), b"hello")
        assert is_storing.wait(60)
    assert upload.result().status == 200


def test_stopping_waits_for_an_upload_that_pauses(serving, connect):
    def finish():
        time.sleep(1)
        sock.sendall(b"hello")
        return sock.recv(100)

    with ThreadPoolExecutor(1) as pool, serving() as url:
        upload = head("POST", path_of(b"hello"), "Content-Length: 5", "Expect: 100-continue")
        sock = connect(url, upload)
        assert b" 100 " in sock.recv(100)
        reply = pool.submit(finish)
    assert b" 200 " in reply.result()


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"nonsense\r\n\r\n", 400),
        (head("GET", "/config", "X: " + "x" * 100_000), 431),
        (head("POST", "/config", "Content-Length: -1"), 400),
        (head("POST", "/config", "Content-Length: 5") + b"hel", 408),
        (head("POST", "/config", f"Content-Length: {1 << 40}"), 413),
    ],
    ids=["not HTTP", "long header", "bad length", "cut short", "huge"],
)
def test_a_broken_request_is_refused_and_stores_nothing(serving, connect, data, status):
    with serving() as url:
        sock = connect(url, data)
        sock.shutdown(socket.SHUT_WR)
        assert sock.recv(100).startswith(b"HTTP/1.1 %d" % status)
        assert ask(url, "HEAD", "/config").status == 404


def test_a_download_that_the_store_breaks_off_does_not_look_complete(serving, hooks, monkeypatch):
    monkeypatch.setattr(memory, "_PIECE", MIB)
    with serving(hooks.url) as url:
        assert works(url)
        hooks.once("stat", "data/", lambda: hooks.refuse("get", "data/"))
        with pytest.raises(http.client.IncompleteRead):
            ask(url, "GET", path_of(PACK))


class TestLogins:
    @pytest.fixture
    def now(self, monkeypatch):
        """Stop the limit's clock, and refuse a login instead of letting it wait."""
        now = [0.0]
        monkeypatch.setattr(logins, "time", SimpleNamespace(monotonic=lambda: now[0]))
        monkeypatch.setattr(logins, "_WAIT_SECONDS", 1e-9)
        monkeypatch.setattr(client.Client, "pause", lambda *_: now.__setitem__(0, now[0] + 1e-3))
        return now

    @pytest.fixture
    def url(self, serving, tmp_path):
        hashed = bcrypt.hashpw(b"right", bcrypt.gensalt(4)).decode()
        (tmp_path / "users").write_text(f"ann:{hashed}\nbob:{hashed}\n")
        with serving(htpasswd_file=tmp_path / "users") as url:
            yield url

    @staticmethod
    def status(url, login, source="127.0.0.1"):
        return ask(url, "GET", "/keys/", login=login, source=source).status

    def test_guesses_are_limited_and_then_cost_no_hashing(self, url, now, monkeypatch):
        hashed, check = [], bcrypt.checkpw
        monkeypatch.setattr(bcrypt, "checkpw", lambda *a: hashed.append(a) or check(*a))
        assert [self.status(url, None) for _ in range(20)] == [401] * 20
        assert [self.status(url, f"u{n}:guess") for n in range(20)] == [401] * 10 + [429] * 10
        assert len(hashed) == 10
        assert self.status(url, "ann:right", source="127.0.0.2") == 200
        assert self.status(url, "ann:right") == 429  # Or the answer would confirm a guess.
        now[0] += 2
        assert self.status(url, "ann:right") == 200

    def test_a_guesser_at_the_same_address_does_not_lock_users_out(self, url, now):
        def on_the_open_connection():
            kept.request("GET", "/keys/", headers={"Authorization": b"Basic " + login})
            return kept.getresponse().read()

        login = base64.b64encode(b"ann:right")
        with closing(http.client.HTTPConnection(url[7:], timeout=60)) as kept:
            assert (on_the_open_connection(), self.status(url, "bob:right")) == (b"[]", 200)
            for user in ("eve", "ann"):
                assert [self.status(url, f"{user}:{n}") for n in range(11)][-2:] == [401, 429]
            assert (on_the_open_connection(), self.status(url, "bob:right")) == (b"[]", 200)
            assert self.status(url, "ann:right") == 429

    def test_the_right_password_waits_for_its_turn(self, url, monkeypatch):
        monkeypatch.setattr(logins, "_FREE_FAILURES", 1)
        monkeypatch.setattr(logins, "_SECONDS_FOR_A_FAILURE", 0.2)
        assert self.status(url, "ann:guess") == 401
        with ThreadPoolExecutor(20) as pool:
            assert set(pool.map(self.status, [url] * 20, ["ann:right"] * 20)) == {200}

    def test_the_record_of_failures_is_bounded(self, monkeypatch):
        monkeypatch.setattr(logins, "_MOST_KEPT", 5)
        limit = logins.LoginLimit([].append)
        for n in range(50):
            limit.attempt(SimpleNamespace(address=str(n)), "ann", lambda n=n: n % 2)
        assert (len(limit._known), len(limit._unknown), limit._queues) == (5, 5, {})

    def test_an_ipv6_network_counts_as_one_address(self):
        hosts = ["2001:db8::1", "2001:db8::2:3", "2001:db8:0:1::1", "::ffff:192.0.2.1", "192.0.2.1"]
        networks = list(map(client.network_of, hosts))
        assert [networks.index(network) for network in networks] == [0, 0, 2, 3, 3]
