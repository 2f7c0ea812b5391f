"""The SFTP store."""

import os
import shlex
import signal
import struct
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from paramiko import Message

from cloudrestic import BackupOptions, InputError
from cloudrestic_backends import DeniedError, NoSpaceError, StoreError, Transport, open_store
from cloudrestic_backends.sftp.address import parse_address
from cloudrestic_backends.sftp.connection import SftpConnection
from cloudrestic_backends.sftp.packets import read_attributes
from cloudrestic_backends.wrappers.reliable import ReliableStore
from cloudrestic_backends.wrappers.retry import Retry
from tests.support.buckets import content
from tests.support.servers import SFTP_SERVER, program
from tests.support.trees import MIB, listing, noise, write

# Between us and a real server. On the first connection it does as told after 1 MiB of requests.
MEDDLER = """
import os, struct, subprocess, sys, time
server, marker, how = sys.argv[1:]
is_first = not os.path.exists(marker)
open(marker, "a").write("x")
child, passed = subprocess.Popen([server], stdin=subprocess.PIPE, bufsize=0), 0
while head := sys.stdin.buffer.read(4):
    packet = sys.stdin.buffer.read(struct.unpack(">I", head)[0])
    passed += len(packet)
    if is_first and passed > 1 << 20:
        if how == "drop":
            break
        if how == "stall":
            time.sleep(60)
        if how == "swallow" and packet[0] == 6:  # A write becomes one of no bytes.
            packet = packet[: 17 + struct.unpack(">I", packet[5:9])[0]] + bytes(4)
    child.stdin.write(struct.pack(">I", len(packet)) + packet)
"""


# A server without extensions, which answers one with FAILURE or hangs up. Like Windows, it does not
# delete a read-only file.
PLAIN_SERVER = """
import os, struct, subprocess, sys
server, how = sys.argv[1:]
child = subprocess.Popen([server], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
def read(file):
    return file.read(struct.unpack(">I", file.read(4) or sys.exit())[0])
def write(file, packet):
    file.write(struct.pack(">I", len(packet)) + packet)
    file.flush()
while packet := read(sys.stdin.buffer):
    if packet[0] == 200 and how == "hang up":
        break
    is_removal = packet[0] == 13 and os.path.exists(packet[9:])
    if packet[0] == 200 or (is_removal and not os.stat(packet[9:]).st_mode & 0o200):
        write(sys.stdout.buffer, bytes([101]) + packet[1:5] + struct.pack(">III", 4, 0, 0))
    else:
        write(child.stdin, packet)
        write(sys.stdout.buffer, read(child.stdout)[: 5 if packet[0] == 1 else None])
"""


@pytest.fixture
def connect(tmp_path):
    program(SFTP_SERVER)
    (tmp_path / "meddler.py").write_text(MEDDLER)
    stores = []

    def make(command, timeout=60):
        store = open_store(
            f"sftp:x:{tmp_path}/r", {"sftp.command": command}, Transport(stuck_timeout=timeout)
        )
        stores.append(store)
        return ReliableStore(store, Retry(sleep=lambda _: None, patience=0))

    yield make
    for store in stores:
        store.close()


def meddler(tmp_path, how):
    return f"{sys.executable} {tmp_path}/meddler.py {SFTP_SERVER} {tmp_path}/marker {how}"


@pytest.mark.parametrize(
    ("address", "command", "path"),
    [
        ("host:dir/", "ssh host -s sftp", "dir"),
        ("me@corp@host:/a:b", "ssh host -l me@corp -s sftp", "/a:b"),
        ("//me@host:2222/dir", "ssh host -p 2222 -l me -s sftp", "dir"),
        ("//[::1]//a%20b", "ssh ::1 -s sftp", "/a b"),
    ],
)
def test_every_spelling_means_what_it_does_to_restic(address, command, path):
    parsed = parse_address(address)
    assert (" ".join(parsed.ssh_command([])), parsed.path) == (command, path)


@pytest.mark.parametrize("how", ["drop", "stall"])
def test_a_connection_that_breaks_midway_is_replaced_and_leaves_no_litter(connect, tmp_path, how):
    store = connect(meddler(tmp_path, how), timeout=2)
    store.put("d/k", noise(3 * MIB))
    assert (tmp_path / "r/d/k").read_bytes() == noise(3 * MIB)
    assert (listing(tmp_path / "r"), (tmp_path / "marker").read_text()) == (["d", "d/k"], "xx")


def test_a_file_that_is_short_never_gets_its_name(connect, tmp_path):
    with pytest.raises(StoreError, match=r"stored \d+ of 3145728 bytes"):
        connect(meddler(tmp_path, "swallow")).put("k", noise(3 * MIB))
    assert listing(tmp_path / "r") == []


@pytest.mark.parametrize("refused", ["write", "close", "rename,posix-rename"])
def test_no_refusal_is_lost(connect, tmp_path, refused):
    with pytest.raises(DeniedError):
        connect(f"{SFTP_SERVER} -P {refused}").put("k", noise(MIB))
    assert listing(tmp_path / "r") == []


def test_a_server_that_refuses_chmod_works_and_one_that_refuses_folders_says_so(connect, tmp_path):
    with pytest.raises(DeniedError, match="cannot be created"):
        connect(f"{SFTP_SERVER} -P mkdir").put("a/b/k", b"x")
    connect(f"{SFTP_SERVER} -P fsetstat,setstat").put("a/b/k", b"x")
    assert (tmp_path / "r/a/b/k").read_bytes() == b"x"


@pytest.mark.parametrize("how", ["-P fsync", "-P posix-rename,statvfs", "fail", "hang up"])
def test_a_server_without_extensions_writes_replaces_and_deletes(connect, tmp_path, how):
    (tmp_path / "plain.py").write_text(PLAIN_SERVER)
    plain = shlex.join([sys.executable, f"{tmp_path}/plain.py", SFTP_SERVER, how])
    store = connect(f"{SFTP_SERVER} {how}" if how.startswith("-") else plain)
    for data in (b"first", b"first", b"second"):
        store.put("d/k", data)
        assert (store.get("d/k"), listing(tmp_path / "r")) == (data, ["d", "d/k"])
    store.delete(["d/k", "d/missing"])
    assert listing(tmp_path / "r") == ["d"]


def test_a_sync_that_is_offered_and_fails_is_an_error(connect, monkeypatch):
    pipeline = SftpConnection._pipeline

    def failing_sync(session, requests):
        pairs = zip(requests := list(requests), pipeline(session, requests), strict=True)
        return [OSError(5, "Failure") if "fsync@openssh.com" in q else r for q, r in pairs]

    monkeypatch.setattr(SftpConnection, "_pipeline", failing_sync)
    with pytest.raises(StoreError, match="Failure"):
        connect(SFTP_SERVER).put("k", b"x")


@pytest.mark.parametrize("client", ["ssh", "paramiko"])
def test_the_host_key_of_a_source_is_checked(repo, sshd, source, tmp_path, monkeypatch, client):
    write(source, {"d/f": 100_000})
    start, options = sshd
    key = shlex.split(options["sftp.args"])[-1]
    monkeypatch.setenv("HOME", str(tmp_path))
    unknown = {"args": options["sftp.args"].replace("/known", "/none")}
    if client == "paramiko":
        unknown = options = {"key_filename": key, "allow_agent": "false"}
    with pytest.raises(InputError, match=r"Host key verification failed|not found in known_hosts"):
        repo.backup(start[:-1] + str(source), BackupOptions(source_options=unknown))
    write(tmp_path, {".ssh/known_hosts": Path(key).with_name("known").read_text()})
    repo.backup(start[:-1] + str(source), BackupOptions(source_options=options))
    assert content(repo, "latest", "/d/f") == (source / "d/f").read_bytes()


def test_a_failure_on_a_full_disk_is_named_as_such(connect, monkeypatch):
    limited = f"sh -c 'trap \"\" XFSZ; ulimit -f 100; exec {SFTP_SERVER}'"
    with pytest.raises(StoreError, match="Failure") as raised:
        connect(limited).put("k", noise(MIB))
    assert type(raised.value) is StoreError
    monkeypatch.setattr(SftpConnection, "free_bytes", lambda session, path: 4096)
    with pytest.raises(NoSpaceError):
        connect(limited).put("k", noise(MIB))


def test_as_many_connections_as_allowed_work_side_by_side(connect, tmp_path, monkeypatch):
    together, write_new = threading.Barrier(5, timeout=30), SftpConnection.write_new
    store = connect(meddler(tmp_path, "nothing"))
    store.create([])
    monkeypatch.setattr(SftpConnection, "write_new", lambda *a: (together.wait(), write_new(*a)))
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(lambda n: store.put(str(n), b"x"), range(10)))
    assert (tmp_path / "marker").read_text() == "x" * 5


def test_ctrl_c_does_not_end_the_connection_that_must_unlock(connect, tmp_path):
    store = connect(meddler(tmp_path, "nothing"))
    store.put("k", b"x")
    os.kill(store._store._idle[0]._channel._process.pid, signal.SIGINT)
    assert (store.get("k"), (tmp_path / "marker").read_text()) == (b"x", "x")


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [(("/user", "/host"), "Permission denied"), (("/known", "/none"), "Host key")],
)
def test_sshs_own_refusal_is_passed_on_at_once(cli, new_place, spoil, complaint):
    place = new_place("sftp")
    run = cli(
        "-r",
        place.url,
        "-o",
        "sftp.args=" + place.options["sftp.args"].replace(*spoil),
        "init",
        code=1,
    )
    assert complaint in run.err
    assert "trying again" not in run.err


@pytest.mark.parametrize(
    ("greeting", "complaint"),
    [("Welcome!", "not a packet"), (r"\0\0\0\5\145\0\0\0\3", "did not send its version")],
)
def test_a_program_that_does_not_speak_sftp_is_refused_at_once(connect, greeting, complaint):
    with pytest.raises(DeniedError, match=f"does not speak SFTP: .*{complaint}"):
        connect(shlex.join(["sh", "-c", f"printf '{greeting}'; cat >/dev/null"])).get("k")


def test_a_read_starts_beyond_4_gib(connect, tmp_path):
    (tmp_path / "r").mkdir()
    with open(tmp_path / "r/k", "wb") as file:
        file.seek(5 << 30)
        file.write(b"end")
    store = connect(SFTP_SERVER)
    assert (store.stat("k").size, store.get("k", 5 << 30)) == ((5 << 30) + 3, b"end")


def test_every_kind_of_attribute_is_read_up_to_the_next_field():
    fields = struct.pack(">IQ5II", 0x8000_000F, 1 << 40, 1, 2, 0o100644, 3, 4, 1)
    message = Message(fields + b"\0\0\0\4name\0\0\0\5value" + b"next")
    found = read_attributes(message)
    assert (found.st_size, found.st_mode, found.st_mtime) == (1 << 40, 0o100644, 4)
    assert message.get_remainder() == b"next"
