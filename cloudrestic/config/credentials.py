"""Where a repository's URL and password come from."""

import getpass
import os
import shlex
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from cloudrestic import InputError
from cloudrestic.config import list_files
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.text_files import decode, read_text


class Credentials:
    """Reads the flags of `credential_options(prefix)`."""

    def __init__(self, flags: Mapping[str, Any], prefix: str = "") -> None:
        def flag(name: str) -> Any:
            return flags[(prefix + name).replace("-", "_")]

        self._prefix = prefix
        self._variable = f"RESTIC_{prefix.upper().replace('-', '_')}"
        self._url: str | None = flag("repo")
        self._url_file: str | None = flag("repository-file")
        self._file: str | None = flag("password-file")
        self._command: str | None = flag("password-command")
        self._secret: str | None = flag("password-secret")
        self.key_hint: str = flag("key-hint") or ""
        self.no_password: bool = flag("insecure-no-password")

    @property
    def names_repository(self) -> bool:
        return bool(self._url or self._url_file)

    @property
    def must_ask(self) -> bool:
        variable = os.environ.get(f"{self._variable}PASSWORD")
        return not (self._file or self._command or self._secret or variable or self.no_password)

    def url(self) -> str:
        p = self._prefix
        if self._url and self._url_file:
            raise self._clash(f"--{p}repo", f"--{p}repository-file")
        url = self._url
        if self._url_file:
            url = list_files.strip(read_text(self._url_file, "repository file"))
            url = os.fsdecode(as_bytes(url))
            if "\n" in url or "\0" in url:
                raise InputError(
                    f"{self._url_file} is not one line of text", "put only the URL in it, as UTF-8"
                )
        if not url:
            flag = f"--{p}repo" if p else "-r"
            raise InputError(
                "no repository was named", f"use {flag} or ${self._variable}REPOSITORY"
            )
        if url.startswith("memory:"):
            raise InputError("a memory: repository would end with this command", "name a real one")
        return url

    def password(self, *, is_new: bool = False) -> bytes:
        p = self._prefix
        if self._file and self._command:
            raise self._clash(f"--{p}password-file", f"--{p}password-command")
        if self._secret and (self._file or self._command):
            raise self._clash(f"--{p}password-secret", f"--{p}password-file or -command")
        what = "password for source repository" if p else ""
        password = _ask(is_new, what) if self.must_ask else self._configured()
        if self.no_password and password:
            raise self._clash(f"--{p}insecure-no-password", "a password")
        while self.must_ask and not password and sys.stdin.isatty():
            password = _ask(is_new, what)
        if not self.no_password and not password:
            raise InputError(
                "the password is missing or empty",
                f"set ${self._variable}PASSWORD, --{p}password-file or --{p}password-command",
            )
        return password

    def _configured(self) -> bytes:
        if self._secret:
            from cloudrestic.config.secrets import read_secret  # The SDK is slow to load.

            return read_secret(self._secret)
        if self._command:
            return as_bytes(list_files.strip(_output_of(self._command)))
        if self._file:
            return _read_password(self._file)
        return os.environb.get(f"{self._variable}PASSWORD".encode(), b"")

    def _clash(self, first: str, second: str) -> InputError:
        return InputError(
            f"{first} and {second} cannot be used together",
            f"leave one out; it may come from a ${self._variable}* variable",
        )


def new_password(file: str | None, *, is_empty: bool) -> bytes:
    """For another key of a repository that is open."""
    if is_empty and file:
        raise InputError(
            "--new-insecure-no-password and --new-password-file cannot be used together",
            "leave one out",
        )
    if is_empty:
        return b""
    password = _read_password(file) if file else _ask(True, "new password")
    if not password:
        raise InputError(
            "the new password is missing or empty", "type one, or give --new-password-file"
        )
    return password


def _read_password(file: str) -> bytes:
    return as_bytes(list_files.strip(read_text(file, "password file")))


def _ask(is_new: bool, what: str = "") -> bytes:
    if not sys.stdin.isatty():
        line = decode(sys.stdin.buffer.readline(), "the password on standard input")
        return as_bytes(line.removesuffix("\n").removesuffix("\r"))
    try:
        what = what or f"password for {'new ' * is_new}repository"
        password = getpass.getpass(f"enter {what}: ")
        if is_new and password and getpass.getpass("enter password again: ") != password:
            raise InputError("the passwords do not match", "run the command again")
    except EOFError:
        raise InputError("no password was typed", "run the command again") from None
    except UnicodeDecodeError:
        raise InputError("the password is not valid text", "use --password-file") from None
    return as_bytes(password)


def _output_of(command: str) -> str:
    """Errors do not quote the command, which may well be `echo secret`."""
    hint = "check --password-command; it runs without a shell"
    try:
        done = subprocess.run(shlex.split(command) or [""], stdout=subprocess.PIPE, check=False)
    except ValueError:
        raise InputError("the password command has an unclosed quote", hint) from None
    except OSError as error:
        raise InputError(f"cannot run the password command: {error.strerror}", hint) from None
    if done.returncode:
        raise InputError(f"the password command exited with status {done.returncode}", hint)
    return decode(done.stdout, "the output of the password command")
