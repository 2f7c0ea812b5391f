"""Limits the number of open connections, and chooses which one gives way to a new client."""

import os
import resource
import threading
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from cloudrestic.errors import InputError
from cloudrestic.views.rest_server.client import Client

_MOST_CONNECTIONS = 1000
_FILES_FOR_A_THREAD = 8
"""A store may spread one transfer over several connections."""
_SPARE_FILES = 4
"""These are for the listening socket, the htpasswd file, name lookups and late imports."""
_LAG_IN_A_CROWD = 0.2
_LAG_OF_OTHERS = 5.0


class Connections:
    """The open connections. They never take the file descriptors that the store needs."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._other_files = _count_open_files() + _SPARE_FILES
        self._clients: set[Client] = set()
        self._changed = threading.Condition()
        self.is_crowded = False
        """Whether a new client is waiting for room."""
        if (files := self._files()) < 4:
            raise InputError(
                "the limit on open files is too low to serve any client",
                "raise it with `ulimit -n 4096`",
            )
        self.threads = min(threads, files // 2)
        """How many requests can use the store at a time."""

    def __len__(self) -> int:
        return len(self._clients)

    @property
    def limit(self) -> int:
        files = self._files()
        for_store = min(files // 2, self._threads * _FILES_FOR_A_THREAD)
        return max(1, min(files - for_store, _MOST_CONNECTIONS))

    def add(self, client: Client) -> None:
        with self._changed:
            self._clients.add(client)

    def remove(self, client: Client) -> None:
        client.close()
        with self._changed:
            self._clients.discard(client)
            self._changed.notify_all()

    def make_room(self) -> None:
        """Drop a connection that lags, if there is one, and wait a moment for any to close."""
        with self._changed:
            self.is_crowded = True
            if laggard := choose_laggard([c for c in self._clients if not c.is_dropped]):
                laggard.drop()
            self._changed.wait(0.05)

    def drop_idle(self) -> None:
        """Drop all but the requests in progress, and wait a moment for any to close."""
        with self._changed:
            self.is_crowded = True
            for client in self._clients:
                if not client.is_admitted:
                    client.drop()
            self._changed.wait(0.05)

    def drop_all(self) -> None:
        with self._changed:
            for client in self._clients:
                client.drop()

    def _files(self) -> int:
        """Return the descriptors left for clients and the store. The limit can change any time."""
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return (1 << 20 if limit == resource.RLIM_INFINITY else limit) - self._other_files


def choose_laggard(clients: Collection[Client]) -> Client | None:
    """Return the client that should give way to a new one, or None if all keep up.

    Clients are grouped by their address and by whether a request is in progress. A large group gets
    little time, so that a flood passes quickly and does not push out the others.
    """
    groups = [(client.address, client.is_admitted) for client in clients]
    sizes = Counter(groups)
    crowd = min(max(sizes.values(), default=0), len(clients) / 4)
    late = {
        (not group[1], sizes[group], lag): client
        for client, group in zip(clients, groups, strict=True)
        if (lag := client.lag) > (_LAG_IN_A_CROWD if sizes[group] >= crowd else _LAG_OF_OTHERS)
    }
    return late[max(late)] if late else None


def _count_open_files() -> int:
    with suppress(OSError):
        return len(os.listdir("/dev/fd"))
    return 16
