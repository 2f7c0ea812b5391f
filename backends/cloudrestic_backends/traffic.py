"""Counts requests and transferred bytes, which are what object stores charge for."""

import threading
from collections import Counter
from typing import Literal

RequestKind = Literal["get", "head", "list", "put", "copy", "delete", "thaw", "other"]
"""The kinds of request that are counted separately."""


class Traffic:
    """Thread-safe counters of requests and bytes. Every retry counts as a request.

    Attributes:
        bytes_sent: The bytes in the bodies of all requests.
        bytes_received: The bytes in the bodies of all responses.
    """

    def __init__(self) -> None:
        self.bytes_sent = self.bytes_received = 0
        self._requests: Counter[str] = Counter()
        self._mutex = threading.Lock()

    @property
    def requests(self) -> dict[str, int]:
        """The number of requests of each kind, such as "get", "put" or "list"."""
        with self._mutex:
            return dict(sorted(self._requests.items()))

    def count(self, kind: RequestKind | None, *, sent: int = 0, received: int = 0) -> None:
        """Count one request and its bytes. With `kind=None`, add only the bytes."""
        with self._mutex:
            if kind:
                self._requests[kind] += 1
            self.bytes_sent += sent
            self.bytes_received += received

    def as_dict(self) -> dict[str, object]:
        """Return `requests`, `bytes_sent` and `bytes_received` as a dict that fits JSON."""
        return {
            "requests": self.requests,
            "bytes_sent": self.bytes_sent,
            "bytes_received": self.bytes_received,
        }

    def reset(self) -> None:
        """Set all counters to zero."""
        with self._mutex:
            self._requests.clear()
            self.bytes_sent = self.bytes_received = 0

    def __reduce__(self) -> tuple[type["Traffic"], tuple[()]]:
        """Pickle as empty counters, because each process counts its own traffic."""
        return Traffic, ()
