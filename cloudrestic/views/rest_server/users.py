"""Authenticates the REST server's users against an htpasswd file."""

import base64
import hashlib
import hmac
import os
import re
import threading
import time
from collections.abc import Callable

import bcrypt

from cloudrestic.errors import InputError
from cloudrestic.runtime.text import as_bytes, as_text
from cloudrestic.views.rest_server.client import Client
from cloudrestic.views.rest_server.logins import LoginLimit

_HASH = re.compile(r"\$2[aby]\$\d\d\$[./A-Za-z0-9]{53}|\{SHA\}[+/A-Za-z0-9]{27}=")
_REREAD_SECONDS = 2.0


class Users:
    """The users of an htpasswd file, which is reloaded every few seconds.

    While the file is invalid or unreadable, every login is refused.
    """

    def __init__(self, read: Callable[[], str], warn: Callable[[str], None]) -> None:
        self._read = read
        self._warn = warn
        self._hashes = _parse(read())
        self._read_at = time.monotonic()
        self._mutex = threading.Lock()
        # Verified passwords are cached as HMACs: bcrypt is slow on purpose, and clients send their
        # password with every request.
        self._secret = os.urandom(32)
        self._proven: dict[str, bytes] = {}
        self._limit = LoginLimit(warn)

    def authenticate(self, authorization: str, client: Client) -> str | None:
        """Return the user whom an Authorization header authenticates, or None.

        Raises `RefusedError` if there were too many failed logins to check this one.
        """
        scheme, _, encoded = authorization.partition(" ")
        try:
            name, _, password = base64.b64decode(encoded, validate=True).partition(b":")
        except ValueError:
            return None
        hashes, user = self._current(), as_text(name)
        if scheme.lower() != "basic" or not hashes:
            return None
        # An unknown user takes as long as a known one, so that timing does not tell who exists.
        stored = hashes.get(user) or next(iter(hashes.values()))
        proof = hmac.digest(self._secret, b":".join([name, stored.encode(), password]), "sha256")

        def is_right() -> bool:
            if hmac.compare_digest(self._proven.get(user, b""), proof):
                return True
            with self._limit.hashing(client):
                return _matches(password, stored) and user in hashes

        # Only this connection's own login may skip the limit. If every cached password did, a
        # guesser could tell the right one by its being let through.
        if not (
            hmac.compare_digest(client.login, proof) or self._limit.attempt(client, user, is_right)
        ):
            return None
        if user not in hashes:  # The user was removed since the password was cached.
            return None
        self._proven[user] = client.login = proof
        return user

    def _current(self) -> dict[str, str]:
        with self._mutex:
            if time.monotonic() - self._read_at > _REREAD_SECONDS:
                self._read_at = time.monotonic()
                try:
                    self._hashes = _parse(self._read())
                except InputError as error:
                    self._warn(f"{error}; refusing all logins")
                    self._hashes = {}
            return self._hashes


def _parse(text: str) -> dict[str, str]:
    hashes = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith("#"):
            user, _, stored = line.partition(":")
            if not user or not _HASH.fullmatch(stored):
                raise InputError(
                    f"line {number} of the htpasswd file is not a user with a bcrypt or SHA hash",
                    "write it with `htpasswd -B FILE USER`",
                )
            hashes[user] = stored
    if not hashes:
        raise InputError("the htpasswd file has no user", "add one with `htpasswd -B FILE USER`")
    return hashes


def _matches(password: bytes, stored: str) -> bool:
    if stored.startswith("{SHA}"):
        digest = b"{SHA}" + base64.b64encode(hashlib.sha1(password).digest())
        return hmac.compare_digest(digest, as_bytes(stored))
    try:
        return bcrypt.checkpw(password[:72], stored.encode())  # htpasswd uses only 72 bytes.
    except ValueError:
        return False
