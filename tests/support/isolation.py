"""A pytest plugin that stops a test's process from looking up or connecting to another host.

Variables that switch off a library's metadata look-ups are not enough, because some versions of a
library ignore them. A refusal also fails the test, as a library may swallow the error.
"""

import ipaddress
import socket

import pytest


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host in (None, "", "localhost")
    return address.is_loopback or address.is_unspecified


class Fence:
    """Wraps the calls of `socket` that leave the machine, and remembers the hosts it refused."""

    def __init__(self):
        self.refused = []

    def looking_up(self, getaddrinfo):
        def look_up(host, *arguments, **settings):
            self._check(host)
            return getaddrinfo(host, *arguments, **settings)

        return look_up

    def connecting(self, connect):
        def connect_locally(end, address):
            if isinstance(address, tuple):  # A Unix socket has a path.
                self._check(address[0])
            return connect(end, address)

        return connect_locally

    def _check(self, host):
        if not is_local(host):
            self.refused.append(host)
            raise socket.gaierror(socket.EAI_NONAME, f"tests may not reach {host}")


@pytest.fixture(autouse=True)
def only_loopback():
    fence = Fence()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", fence.looking_up(socket.getaddrinfo))
        for name in ("connect", "connect_ex"):
            patch.setattr(socket.socket, name, fence.connecting(getattr(socket.socket, name)))
        yield
    assert not fence.refused, f"the test tried to reach other hosts: {fence.refused}"
