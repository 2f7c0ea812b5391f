"""The fence that keeps tests on loopback. It wraps stand-ins here, so no socket is involved."""

import socket

import pytest

from tests.support.isolation import Fence


@pytest.mark.parametrize("host", ["192.0.2.1", "2001:db8::1", "host.invalid", b"host.invalid"])
def test_another_host_is_refused_before_the_call_and_remembered(host):
    fence, calls = Fence(), []
    with pytest.raises(socket.gaierror):
        fence.looking_up(calls.append)(host)
    with pytest.raises(socket.gaierror):
        fence.connecting(lambda _, address: calls.append(address))(None, (host, 80))
    assert (calls, fence.refused) == ([], [host, host])


@pytest.mark.parametrize("address", [("127.0.0.2", 1), ("::1", 1), ("localhost", 1), "/a/socket"])
def test_this_machine_is_let_through(address):
    assert Fence().connecting(lambda _, given: given)(None, address) == address
