"""Defines `StreamingStore`, for stores that can hand over a download while it is still arriving."""

from abc import abstractmethod
from collections.abc import Generator, Sequence

from cloudrestic_backends.base import Store


class StreamingStore(Store):
    """A store whose downloads need no memory for more than one piece at a time."""

    @abstractmethod
    def stream(self, key: str, offset: int, sizes: Sequence[int]) -> Generator[bytes, None, None]:
        """Read adjacent pieces of these sizes, of which none is 0, with one request.

        Exactly one piece is yielded for each size. It is shorter only if the object ends sooner.
        """
