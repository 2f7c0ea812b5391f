"""Start and control the S3 server of `generated_s3.c`, whose objects follow from their numbers."""

import http.client
import operator
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

SOURCE = "source"
"""The bucket that has the generated objects."""
TARGET = "target"
"""The bucket that starts empty. It refuses an upload that differs from the source's object."""


@dataclass(frozen=True)
class Counts:
    """What the server has done since it started. Subtract two to get what it did between them."""

    lists: int
    gets: int
    heads: int
    puts: int
    taggings: int
    others: int
    right_uploads: int
    wrong_uploads: int
    stored: int
    """The number of objects that the target has."""
    cpu_us: int

    @property
    def requests(self) -> int:
        return self.lists + self.gets + self.heads + self.puts + self.taggings + self.others

    def __sub__(self, earlier: "Counts") -> "Counts":
        return Counts(*map(operator.sub, astuple(self), astuple(earlier)))


@dataclass(frozen=True)
class GeneratedS3:
    """A running server. The calls of these methods are not counted as requests."""

    port: int
    count: int

    @property
    def endpoint(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def url(self, bucket: str) -> str:
        return f"s3:{self.endpoint}/{bucket}"

    def counts(self) -> Counts:
        return Counts(*map(int, self._control("counts").split()))

    def change(self, number: int) -> str:
        """Give an object a new content, ETag and time, and return its key."""
        return self._control("change", number)

    def empty_target(self) -> None:
        self._control("empty")

    def set_latency(self, seconds: float) -> None:
        self._control("latency", round(seconds * 1e6))

    def _control(self, verb: str, value: int = 0) -> str:
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("POST", f"/-/{verb}?{value}")
            reply = connection.getresponse()
            if reply.status != http.HTTPStatus.OK:
                raise ValueError(f"the server refused to {verb} {value}")
            return reply.read().decode()


@contextmanager
def running(
    count: int, size: int, *, latency: float = 0.0, fan_outs: Sequence[int] = ()
) -> Iterator[GeneratedS3]:
    """Compile the server, and run it with `count` objects of `size` bytes.

    Without `fan_outs`, the bucket is flat. Each adds a level of folders with that many entries, and
    the root has as many as it takes. So a million objects with `(100, 100)` are 100 x 100 x 100.
    """
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "generated_s3"), Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O3", source, "-o", program, "-l:libcrypto.so.3"], check=True)
        command = [str(word) for word in (program, count, size, *fan_outs)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout
            server = GeneratedS3(int(process.stdout.readline()), count)
            server.set_latency(latency)
            yield server
