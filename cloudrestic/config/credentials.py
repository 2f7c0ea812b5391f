"""Finds a repository's URL and password: in a file, a command, a secret, a variable or a prompt."""

import getpass
import io
import os
import shlex
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from cloudrestic.config import list_files
from cloudrestic.errors import InputError
from cloudrestic.runtime.options import SWITCH, TEXT, DeclaredOptions, option
from cloudrestic.runtime.text import as_bytes
from cloudrestic.runtime.text_files import LARGEST_FILE, decode, read_text, read_to_end

SOURCE_PREFIX = "from-"
"""The flags and variables of the source of a copy or a mirror have this prefix."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Credentials(DeclaredOptions):
    """Says where a repository is, and where its password comes from."""

    repo: str | None = option(
        None, TEXT, "The repository's URL.", flags="-r", metavar="URL", env="RESTIC_REPOSITORY"
    )
    repository_file: str | None = option(
        None,
        TEXT,
        "Read the repository's URL from this file.",
        metavar="FILE",
        env="RESTIC_REPOSITORY_FILE",
    )
    password_file: str | None = option(
        None,
        TEXT,
        "Read the repository's password from this file instead of $RESTIC_PASSWORD or a prompt.",
        flags="-p",
        metavar="FILE",
        env="RESTIC_PASSWORD_FILE",
    )
    password_command: str | None = option(
        None,
        TEXT,
        "Run this command, without a shell, and use its output as the repository's password.",
        metavar="COMMAND",
        env="RESTIC_PASSWORD_COMMAND",
    )
    password_secret: str | None = option(
        None,
        TEXT,
        "Read the repository's password from AWS Secrets Manager or the SSM Parameter Store.",
        metavar="ARN",
        env="CLOUDRESTIC_PASSWORD_SECRET",
    )
    key_hint: str = option(
        "", TEXT, "Try this key of the repository first.", metavar="ID", env="RESTIC_KEY_HINT"
    )
    insecure_no_password: bool = option(False, SWITCH, "Use an empty password for the repository.")
    prefix: str = ""
    """Empty, or `SOURCE_PREFIX`."""
    suffix: str = ""
    """Empty, or "2" for the flags and variables of `--repo2`."""

    @property
    def names_repository(self) -> bool:
        return bool(self.repo or self.repository_file)

    @property
    def must_ask(self) -> bool:
        """Whether the password has to come from a prompt or from standard input."""
        sources = self.password_file, self.password_command, self.password_secret
        variable = os.environ.get(f"{self._variable}PASSWORD{self.suffix}")
        return not (any(sources) or variable or self.insecure_no_password)

    def url(self) -> str:
        p, url, file = self.prefix, self.repo, self.repository_file
        if url and file:
            raise self._clash(f"--{p}repo{self.suffix}", f"--{p}repository-file{self.suffix}")
        if file:
            url = os.fsdecode(as_bytes(list_files.strip(read_text(file, "repository file"))))
            if "\n" in url or "\0" in url:
                raise InputError(
                    f"{file} is not one line of text", "put only the URL in it, as UTF-8"
                )
        if not url:
            flag = f"--{p}repo" if p else "-r"
            raise InputError(
                "no repository was named", f"use {flag} or ${self._variable}REPOSITORY"
            )
        if url.startswith("memory:"):
            raise InputError(
                "a memory: repository would be lost when this command ends",
                "use a folder or a bucket",
            )
        return url

    def password(self, *, is_new: bool = False) -> bytes:
        """Get the password. At a prompt, a new one has to be typed twice."""
        p, s = self.prefix, self.suffix
        if self.password_file and self.password_command:
            raise self._clash(f"--{p}password-file{s}", f"--{p}password-command{s}")
        if self.password_secret and (self.password_file or self.password_command):
            other = "file" if self.password_file else "command"
            raise self._clash(f"--{p}password-secret", f"--{p}password-{other}")
        what = f"password for {'source' if p else 'second'} repository" if p or s else ""
        password = _ask(is_new, what) if self.must_ask else self._configured
        if self.insecure_no_password and password:
            raise self._clash(f"--{p}insecure-no-password", "a password")
        while self.must_ask and not password and sys.stdin.isatty():
            password = _ask(is_new, what)
        if not self.insecure_no_password and not password:
            raise InputError(
                "the password is missing or empty",
                f"set ${self._variable}PASSWORD{s}, --{p}password-file{s} or"
                f" --{p}password-command{s}",
            )
        return password

    @property
    def _variable(self) -> str:
        return f"RESTIC_{self.prefix.upper().replace('-', '_')}"

    @cached_property
    def _configured(self) -> bytes:
        """The password is read only once, because its file may be a pipe."""
        if self.password_secret:
            from cloudrestic.config.secrets import read_secret  # The SDK is slow to load.

            return read_secret(self.password_secret)
        if self.password_command:
            return as_bytes(list_files.strip(_output_of(self.password_command)))
        if self.password_file:
            return _read_password(self.password_file)
        return os.environb.get(f"{self._variable}PASSWORD{self.suffix}".encode(), b"")

    def _clash(self, first: str, second: str) -> InputError:
        return InputError(
            f"{first} and {second} cannot be used together",
            f"leave one out; it may come from a ${self._variable}* variable",
        )


def new_password(file: str | None, *, is_empty: bool) -> bytes:
    """Get the password for a new key of an open repository, from a file or a prompt."""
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
        origin = "the password on standard input"
        first = io.BytesIO(sys.stdin.buffer.readline(LARGEST_FILE + 1))
        line = decode(read_to_end(first, origin), origin)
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
    """Run the password command. Errors do not quote it, because it may be `echo secret`."""
    import subprocess

    hint = "check --password-command; it runs without a shell"
    try:
        process = subprocess.Popen(shlex.split(command) or [""], stdout=subprocess.PIPE)
    except ValueError:
        raise InputError("the password command has an unclosed quote", hint) from None
    except OSError as error:
        raise InputError(f"cannot run the password command: {error.strerror}", hint) from None
    origin = "the output of the password command"
    with process:
        try:
            output = read_to_end(cast(io.BufferedIOBase, process.stdout), origin)
            status = process.wait()
        finally:
            process.kill()
    if status:
        raise InputError(f"the password command exited with status {status}", hint)
    return decode(output, origin)
