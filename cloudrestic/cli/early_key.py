"""Guesses which key the command will derive, and begins with it before the command line is loaded.

This covers the simplest case only: a local repository with one key of the usual cost, and a
password in the environment or in a regular file. A wrong guess wastes a little work and changes
nothing, because its result is used only for exactly the same password, salt and cost.
"""

import binascii
import json
import os
from collections.abc import Sequence
from contextlib import suppress

_LONGEST_FILE = 4096
_USUAL_N, _USUAL_R, _USUAL_P = 32768, 8, range(1, 65)


def begin_likely_key(arguments: Sequence[str]) -> None:
    with suppress(OSError, ValueError, LookupError, TypeError, RuntimeError):
        folder = _value(arguments, "-r", "--repo", "RESTIC_REPOSITORY").removeprefix("local:")
        (name,) = os.listdir(folder and f"{folder}/keys")
        key = json.loads(_small_file(f"{folder}/keys/{name}"))
        if path := _value(arguments, "-p", "--password-file", "RESTIC_PASSWORD_FILE"):
            password = _small_file(path).strip()
        else:
            password = os.environb[b"RESTIC_PASSWORD"]
        if (key["N"], key["r"]) == (_USUAL_N, _USUAL_R) and key["p"] in _USUAL_P:
            from cloudrestic.format import scrypt

            salt = binascii.a2b_base64(key["salt"])
            scrypt.begin(password, salt, _USUAL_N, _USUAL_R, int(key["p"]))


def _value(arguments: Sequence[str], short: str, long: str, variable: str) -> str:
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if word in (short, long):
            return following
        if word.startswith(f"{long}="):
            return word.partition("=")[2]
    return os.environ.get(variable, "")


def _small_file(path: str) -> bytes:
    """Read the start of a regular file. A pipe is not touched, as it can be read only once."""
    if not os.path.isfile(path):
        raise ValueError
    with open(path, "rb") as file:
        return os.pread(file.fileno(), _LONGEST_FILE, 0)  # /dev/stdin may share its position.
