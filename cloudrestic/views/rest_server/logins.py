"""Limits how fast clients can guess passwords, and the processor time that they cost."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from http import HTTPStatus

from cloudrestic.views.rest_server.client import Client, once_a_minute
from cloudrestic.views.rest_server.replies import RefusedError

_FREE_FAILURES = 10
_SECONDS_FOR_A_FAILURE = 2.0
_WAIT_SECONDS = 10.0
_MOST_KEPT = 10_000

_Key = tuple[str, str | None]


class LoginLimit:
    """Allows each address a few failed logins at once, and after those one every two seconds.

    A login over the limit waits for its turn, so the right password is delayed and not locked out.
    A user who has logged in from an address has a separate allowance there, which failures under
    other names do not use up.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = once_a_minute(warn)
        self._mutex = threading.Lock()
        self._queues: dict[Hashable, deque[Client]] = {}
        self._known: OrderedDict[_Key, float] = OrderedDict()
        self._unknown: OrderedDict[_Key, float] = OrderedDict()
        """When each allowance is full again. Strangers cannot push out the entries of users."""

    def attempt(self, client: Client, user: str, is_right: Callable[[], bool]) -> bool:
        """Call `is_right` when it is the client's turn, or raise `RefusedError` after a wait."""
        own = client.address, user
        table, key = (self._known, own) if own in self._known else (self._unknown, (own[0], None))

        def delay() -> float:
            in_hand = (_FREE_FAILURES - 1) * _SECONDS_FOR_A_FAILURE
            return table.get(key, 0.0) - in_hand - time.monotonic()

        with self._turn(key, client, delay):
            if is_right():
                self._record(self._known, own, 0.0)
                return True
            self._record(table, key, _SECONDS_FOR_A_FAILURE)
            if delay() > 0:
                self._warn(f"too many failed logins from {client.address}; slowing it down")
            return False

    def hashing(self, client: Client) -> AbstractContextManager[None]:
        """Wait until no other password is being hashed, so that logins use at most one core."""
        return self._turn("hashing", client, lambda: 0.0)

    def _record(self, table: OrderedDict[_Key, float], key: _Key, cost: float) -> None:
        with self._mutex:
            table[key] = max(table.get(key, 0.0), time.monotonic()) + cost
            table.move_to_end(key)
            if len(table) > _MOST_KEPT:
                table.popitem(last=False)

    @contextmanager
    def _turn(self, key: Hashable, client: Client, delay: Callable[[], float]) -> Iterator[None]:
        """Run the block after those that came earlier with this key, and after the `delay`."""
        deadline = time.monotonic() + _WAIT_SECONDS
        with self._mutex:
            queue = self._queues.setdefault(key, deque())
            queue.append(client)
        try:
            while (seconds := delay() if queue[0] is client else _WAIT_SECONDS) > 0:
                if (left := deadline - time.monotonic()) <= 0:
                    raise RefusedError(
                        HTTPStatus.TOO_MANY_REQUESTS,
                        "there are too many failed logins; try again later",
                        {"Retry-After": f"{_WAIT_SECONDS:.0f}"},
                    )
                client.pause(min(seconds, left))
            yield
        finally:
            with self._mutex:
                queue.remove(client)
                if queue:
                    queue[0].wake.set()
                else:
                    del self._queues[key]
