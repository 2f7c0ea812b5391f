"""Checks the passwords that callers pass, and converts them to bytes."""

from cloudrestic.errors import InputError
from cloudrestic.runtime.arguments import expect, expect_switches
from cloudrestic.runtime.text import as_bytes


def secret(password: str | bytes | None) -> bytes:
    if password is None:  # It may come from a variable that is not set.
        raise InputError("no password was given", "pass it as str or bytes")
    expect("`password`", password, str | bytes)
    try:
        return as_bytes(password) if isinstance(password, str) else password
    except UnicodeEncodeError:
        pass  # Raise below, so that the error keeps no exception that holds the password.
    raise InputError("the password is not valid text", "pass it as bytes")


def new_secret(password: str | bytes, allow_empty: bool) -> bytes:
    expect_switches(allow_empty_password=allow_empty)
    if not password and not allow_empty:
        raise InputError("the password is empty", "choose one, or set `allow_empty_password`")
    return secret(password)
