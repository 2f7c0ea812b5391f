"""The key that the command line derives in advance is used only if it is the right one."""

import json
import os

import pytest

import cloudrestic
from cloudrestic.cli.early_key import begin_likely_key
from cloudrestic.format import key_file, scrypt
from tests.support.repositories import PASSWORD, files


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setattr(key_file, "calibrate", lambda: key_file.Cost(32768, 8, 1))
    with cloudrestic.init(tmp_path / "usual", password=PASSWORD) as repo:
        return repo.url


@pytest.fixture
def derived(url, monkeypatch):
    """The password of each derivation."""
    passwords, compute = [], scrypt._compute
    monkeypatch.setattr(scrypt, "_begun", {})
    monkeypatch.setattr(scrypt, "_compute", lambda *a: passwords.append(a[0]) or compute(*a))
    return passwords


@pytest.mark.parametrize("flags", ["-r {url} snapshots", "check --repo=local:{url} -p {file}"])
def test_a_right_guess_is_derived_once(url, derived, tmp_path, flags):
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n")
    begin_likely_key(flags.format(url=url, file=tmp_path / "password").split())
    assert scrypt._begun
    cloudrestic.open(url, password=PASSWORD).close()
    assert (derived, scrypt._begun) == ([PASSWORD.encode()], {})


def test_a_wrong_guess_neither_opens_nor_bars_anything(url, derived, monkeypatch):
    begin_likely_key(["-r", url])
    with pytest.raises(cloudrestic.WrongPasswordError):
        cloudrestic.open(url, password="wrong")
    scrypt._begun.clear()
    monkeypatch.setenv("RESTIC_PASSWORD", "wrong")
    begin_likely_key(["-r", url])
    cloudrestic.open(url, password=PASSWORD).close()
    assert len(derived) == 4


def test_a_password_in_a_pipe_is_left_for_the_command(url, derived):
    outlet, inlet = os.pipe()
    os.write(inlet, b"secret")
    os.close(inlet)
    begin_likely_key(["-r", url, "-p", f"/dev/fd/{outlet}"])
    assert (os.read(outlet, 9), scrypt._begun) == (b"secret", {})
    os.close(outlet)


@pytest.mark.parametrize(
    "change",
    [{"N": 1 << 30}, {"p": 1 << 20}, {"p": [1]}, {"salt": 5}, "[]", "[" * 4000, ""],
    ids=lambda c: str(c)[:20],
)
def test_nothing_is_begun_for_an_unusual_key_file(url, derived, change):
    (path,) = files(cloudrestic.open(url, password=PASSWORD), "keys")
    text = change if isinstance(change, str) else json.dumps(json.loads(path.read_text()) | change)
    path.chmod(0o600)
    path.write_text(text)
    for arguments in (["-r", url], ["-r"], ["-r", "\0"], []):
        begin_likely_key(arguments)
    assert not scrypt._begun
