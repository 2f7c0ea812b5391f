"""Bounds the memory that the REST server holds for uploads and responses."""

import threading
import time
from http import HTTPStatus

from cloudrestic.views.rest_server.client import Client
from cloudrestic.views.rest_server.replies import RefusedError

_PIECE = 24 << 20
"""A pack of the usual size takes one request to the store. Larger files are streamed."""
_SMALL = 512 << 10
"""Every connection may hold this much outside the budget, so a small request never waits."""
_MOST_LAG = 5.0
_WAIT_SECONDS = 120.0


class Memory:
    """A budget of bytes, which has one piece for each thread and one upload of the largest size.

    Downloads may use only the first part, so clients that do not read cannot keep uploads out.
    """

    def __init__(self, threads: int, max_body: int) -> None:
        self._for_downloads = threads * _PIECE
        self._total = self._for_downloads + max_body
        self._used = 0
        self._held: dict[Client, int] = {}
        self._freed = threading.Condition()

    def for_download(self, client: Client, wanted: int) -> int:
        """Reserve the next piece of a download and return its size, which is small in a shortage.

        A download never waits for memory.
        """
        with self._freed:
            self.set_held(client, 0)
            size = min(wanted, _PIECE, max(_SMALL, self._for_downloads - self._used))
            self.set_held(client, size)
            return size

    def for_upload(self, client: Client, received: int, length: int) -> None:
        """Count the bytes of an upload that have arrived. Announcing a `length` reserves nothing.

        An upload waits unless all of its rest would fit. So one of them can always finish, and
        unfinished uploads cannot block each other forever.
        """
        deadline = time.monotonic() + _WAIT_SECONDS
        with self._freed:
            while not self._make_room(client, length):
                if client.is_dropped or time.monotonic() > deadline:
                    raise _busy()
                self._freed.wait(0.5)
            self.set_held(client, received)

    def for_listing(self, client: Client, length: int) -> None:
        """Count a listing, or refuse it. It exists already, so it must not wait in memory."""
        with self._freed:
            if not self._make_room(client, length := min(length, self._for_downloads)):
                raise _busy()
            self.set_held(client, length)

    def set_held(self, client: Client, size: int) -> None:
        """Record how many bytes the server now holds for a client."""
        with self._freed:
            before, size = self._held.pop(client, 0), size if size > _SMALL else 0
            self._used += size - before
            if size:
                self._held[client] = size
            if size < before:
                self._freed.notify_all()

    def _make_room(self, client: Client, size: int) -> bool:
        """Return whether the client may hold this much. If not, drop the holders that stalled."""
        if size <= _SMALL or self._used - self._held.get(client, 0) + size <= self._total:
            return True
        for holder in self._held:
            if holder.lag > _MOST_LAG:
                holder.drop()
        return False


def _busy() -> RefusedError:
    return RefusedError(HTTPStatus.SERVICE_UNAVAILABLE, "the server is short of memory; try again")
