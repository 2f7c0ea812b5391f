"""Gives fsspec's SFTP file system a connection on which the server's host key is checked.

fsspec's own connection accepts any key.
"""

import os
import stat
from collections.abc import Sequence
from typing import Any

import paramiko
from fsspec.implementations.sftp import SFTPFileSystem

from cloudrestic_backends.base import Location
from cloudrestic_backends.errors import LocationError
from cloudrestic_backends.network.pipes import Pipes
from cloudrestic_backends.options import Options
from cloudrestic_backends.sftp.address import SftpAddress

SSH_OPTIONS = ("args", "command")

_REGULAR = (stat.S_IFREG, 0)  # Some servers give no type.
_KNOWN_HOSTS = ("/etc/ssh/ssh_known_hosts", "~/.ssh/known_hosts")


class _Channel(Pipes):
    """The pipes of `ssh`, with the further methods that paramiko's client calls."""

    def get_name(self) -> str:
        return "ssh"

    def recv_ready(self) -> bool:
        return True


class CheckedSftp(SFTPFileSystem):  # type: ignore[misc]
    """Connects with the system's `ssh`, as the SFTP store does.

    With an argument that only paramiko takes, such as a password, paramiko connects instead. It
    then accepts only the keys in the `known_hosts` files.
    """

    cachable = False

    def __init__(self, location: Location, host: str, **arguments: Any) -> None:
        self._location = location
        super().__init__(host, **arguments)

    def close(self) -> None:
        self.client.close()

    @staticmethod
    def _decode_stat(found: Any, parent_path: str | None = None) -> dict[str, Any]:
        """Describe an entry. fsspec would call a FIFO or a device an empty file."""
        details: dict[str, Any] = SFTPFileSystem._decode_stat(found, parent_path)
        is_special = details["type"] == "file" and stat.S_IFMT(found.st_mode) not in _REGULAR
        return details | {"type": "other"} if is_special else details

    def _connect(self) -> None:
        options = Options(self._location)
        command, more = options.words("command"), options.words("args")
        if self.ssh_kwargs.keys() <= {"username", "port"}:
            self._run_ssh(command or self._ssh_command(more or []))
        elif command or more:
            raise LocationError("a password or a key file excludes sftp.args and sftp.command")
        else:
            self.client = client = paramiko.SSHClient()  # By default it refuses unknown keys.
            for path in filter(os.path.exists, map(os.path.expanduser, _KNOWN_HOSTS)):
                client.load_system_host_keys(path)
            client.connect(self.host, **self.ssh_kwargs)
            self.ftp = client.open_sftp()

    def _ssh_command(self, more: Sequence[str]) -> list[str]:
        if not self.host or self.host.startswith("-"):
            raise LocationError("it names no host")
        user, port = (self.ssh_kwargs.get(name) for name in ("username", "port"))
        return SftpAddress(user and str(user), self.host, port and str(port), "").ssh_command(more)

    def _run_ssh(self, command: Sequence[str]) -> None:
        channel: Any = _Channel(command, self._location.transport.stuck_timeout)
        self.client = channel
        try:
            self.ftp = paramiko.SFTPClient(channel)
        except BaseException:
            channel.close()
            raise
