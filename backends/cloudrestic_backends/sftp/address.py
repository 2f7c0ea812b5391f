"""Parses the two forms of an SFTP location into user, host, port and path."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from cloudrestic_backends.errors import LocationError

_FORMS = "write sftp:user@host:/path or sftp://user@host:port//path"
_HOST = r"(?:(?P<user>[^:/]+)@)?(?P<host>\[[0-9A-Za-z:.%]+\]|[^-:/@\s][^:/@\s]*)"
_URL = re.compile(rf"//{_HOST}(?::(?P<port>\d+))?/(?P<path>.+)")
_SCP_STYLE = re.compile(rf"{_HOST}:(?P<path>.+)")


@dataclass(frozen=True)
class SftpAddress:
    """The parts of an SFTP location."""

    user: str | None
    host: str
    port: str | None
    path: str
    """The path, which is absolute or relative to the user's home directory."""

    def ssh_command(self, more: Sequence[str]) -> list[str]:
        port = ["-p", self.port] if self.port else []
        user = ["-l", self.user] if self.user else []
        return ["ssh", self.host, *port, *user, *more, "-s", "sftp"]


def parse_address(address: str) -> SftpAddress:
    is_url = address.startswith("//")
    match = (_URL if is_url else _SCP_STYLE).fullmatch(address)
    if re.match(r"//[^/@:]*:(?!\d+/).*@", address):
        raise LocationError("an SFTP location cannot hold a password", "use an ssh key or agent")
    if match is None or not address.isprintable():
        raise LocationError("the SFTP location needs a host and a path", _FORMS)
    user, path = match["user"], match["path"]
    if is_url:
        user, path = user and unquote(user), unquote(path)
    if path.startswith("~"):
        raise LocationError(
            "SFTP does not expand the ~ in the path", "leave out ~/: a relative path starts at home"
        )
    port = match["port"] if is_url else None
    return SftpAddress(user, match["host"].strip("[]"), port, posixpath.normpath(path))
