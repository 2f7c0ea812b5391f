"""The built package backs up a bucket in short invocations, one of which is killed."""

import hashlib
import importlib.util
import platform
import random
import re
import socket
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from tests.support.lambda_runtime import Function, Invoked
from tests.support.loopback import relaying
from tests.support.seaweed import BUCKET, Seaweed

MIB = 1 << 20
_RANGE = re.compile(rb"range: bytes=(\d+)-(\d+)", re.IGNORECASE)
_MOST_INVOCATIONS = 200
_BEFORE_KILL = 1000
"""How many bytes an invocation must have requested before it is killed."""


@dataclass
class Traffic:
    url: str = ""
    ranges: list[int] = field(default_factory=list)
    """The length of each byte range that was requested."""


@dataclass(frozen=True)
class Trial:
    invocations: list[Invoked]
    bytes_read: int
    """The bytes read from the source, not counting the invocation that was killed."""
    bytes_of_killed: int


def unpacked_package(folder: Path, python: str = "") -> Path:
    """Build the Lambda package for this machine, and unpack it."""
    version = python or "{}.{}".format(*sys.version_info)
    builder = Path(__file__).parents[2] / "infra" / "build_lambda_zip.py"
    architecture = "arm64" if platform.machine() == "aarch64" else "x86_64"
    options = ["--python", version, "--architecture", architecture, "--output", f"{folder}/p.zip"]
    subprocess.run([sys.executable, str(builder), *options], check=True)
    with zipfile.ZipFile(folder / "p.zip") as archive:
        archive.extractall(folder / "package")
    return folder / "package"


def runtime_client(folder: Path) -> Path:
    """Return a folder with only awslambdaric and its dependencies."""
    (client := folder / "client").mkdir()
    for name in ("awslambdaric", "runtime_client", "simplejson", "snapshot_restore_py"):
        if (spec := importlib.util.find_spec(name)) and spec.origin:
            path = Path(spec.origin)
            path = path.parent if spec.submodule_search_locations else path
            (client / path.name).symlink_to(path)
    return client


def fill(server: Seaweed, prefix: str, huge: int, count: int, size: int) -> dict[str, bytes]:
    """Upload one huge object and `count` small ones, and return their digests.

    Half of the small objects share one folder.
    """
    sizes = {"data/huge.bin": huge}
    sizes |= {f"flat/{n:05}": size for n in range(count // 2)}
    sizes |= {f"by-day/{n % 100:02}/{n}.log": size for n in range(count - count // 2)}

    def put(key: str) -> bytes:
        chance = random.Random(key)
        data = b"".join(
            chance.randbytes(min(MIB, sizes[key] - n)) for n in range(0, sizes[key], MIB)
        )
        server.client.put_object(Bucket=BUCKET, Key=f"{prefix}/{key}", Body=data)
        return hashlib.sha256(data).digest()

    with ThreadPoolExecutor(4) as pool:
        return dict(zip(sizes, pool.map(put, sizes), strict=True))


def digests(folder: Path) -> dict[str, bytes]:
    found = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            found[str(path.relative_to(folder))] = hashlib.file_digest(file, "sha256").digest()
    return found


def back_up(
    function: Function, traffic: Traffic, source: str, seconds: float, kill: int, **fields: object
) -> Trial:
    """Invoke until the backup is complete. Invocation number `kill` gets SIGKILL while it reads."""
    event: dict[str, object] = {
        "action": "backup",
        "source": source,
        "source_options": {"endpoint": traffic.url},
    }
    invocations: list[Invoked] = []
    bytes_of_killed = 0
    for number in range(_MOST_INVOCATIONS):
        start = len(traffic.ranges)

        def is_due(number: int = number, start: int = start) -> bool:
            return number == kill and sum(traffic.ranges[start:]) > _BEFORE_KILL

        invocations.append(invoked := function.invoke(event | fields, seconds, is_due))
        if number == kill and invoked.answer is None:
            bytes_of_killed = sum(traffic.ranges[start:])
            del traffic.ranges[start:]
        elif invoked.answer and invoked.answer.get("status") != "incomplete":
            break
    return Trial(invocations, sum(traffic.ranges), bytes_of_killed)


@contextmanager
def counting_relay(server: Seaweed) -> Iterator[Traffic]:
    traffic = Traffic()

    def pump(source: socket.socket, sink: socket.socket, *, counts: bool) -> None:
        with suppress(OSError):
            while data := source.recv(MIB):
                for first, last in _RANGE.findall(data) if counts else ():
                    traffic.ranges.append(int(last) + 1 - int(first))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    pumps = partial(pump, counts=True), partial(pump, counts=False)
    with relaying(server.endpoint, lambda: pumps) as traffic.url:
        yield traffic
