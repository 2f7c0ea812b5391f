"""Lambda's Runtime API on loopback, and a package that runs against it under awslambdaric."""

import json
import os
import queue
import re
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from tests.support.loopback import serving

HANDLER = "cloudrestic.serverless.aws.handler"

# No file may grow, which simulates a read-only disk. Python runs this with -S, so that it can
# import nothing from site-packages.
_BOOTSTRAP = """
import resource, runpy, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
runpy.run_module("awslambdaric", run_name="__main__")
"""


@dataclass(frozen=True)
class Invoked:
    answer: dict[str, Any] | None
    """None if the function was killed, at its deadline or before."""
    seconds: float
    peak_mib: float
    """The peak memory of the process since it started."""


class Function:
    def __init__(self, command: list[str], environment: Mapping[str, str]) -> None:
        self.log: list[str] = []
        self.events: queue.Queue[tuple[object, float] | None] = queue.Queue()
        self.answers: queue.Queue[dict[str, Any]] = queue.Queue()
        self.is_waiting = threading.Event()
        self.environment = dict(environment)
        self._command = command
        self._process: subprocess.Popen[str] | None = None

    def invoke(
        self, event: object, seconds: float, kill_when: Callable[[], bool] = lambda: False
    ) -> Invoked:
        process = self._process or self._start()
        assert self.is_waiting.wait(30), "".join(self.log)
        self.is_waiting.clear()
        started = time.monotonic()
        self.events.put((event, time.time() + seconds))
        answer = None
        while answer is None and time.monotonic() - started < seconds and not kill_when():
            with suppress(queue.Empty):
                answer = self.answers.get(timeout=0.01)
        peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        invoked = Invoked(answer, time.monotonic() - started, int(peak[1]) / 1024 if peak else 0)
        if answer is None:
            self.kill()
        return invoked

    def kill(self) -> None:
        if process := self._process:
            process.kill()
            process.wait()
            if self.is_waiting.is_set():
                self.events.put(None)
        self._process = None

    def _start(self) -> "subprocess.Popen[str]":
        self.is_waiting.clear()
        self._process = process = subprocess.Popen(
            self._command,
            env=self.environment,
            cwd="/",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        threading.Thread(target=self.log.extend, args=[process.stdout], daemon=True).start()
        return process


@contextmanager
def running_function(
    package: Path, client: Path, environment: Mapping[str, str], python: str = sys.executable
) -> Iterator[Function]:
    """Run the unpacked zip `package` as a function. `client` is a folder with awslambdaric."""
    function = Function(
        [python, "-SBc", _BOOTSTRAP, HANDLER],
        {
            "PYTHONPATH": os.pathsep.join([str(package), str(client)]),
            "LC_ALL": "C",
            "AWS_LAMBDA_FUNCTION_NAME": "trial",
            "AWS_LAMBDA_FUNCTION_MEMORY_SIZE": "256",
            **environment,
        },
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            function.is_waiting.set()
            if (waiting := function.events.get()) is not None:
                event, deadline = waiting
                headers = {
                    "Aws-Request-Id": str(uuid.uuid4()),
                    "Deadline-Ms": str(int(deadline * 1000)),
                    "Invoked-Function-Arn": "arn:aws:lambda:us-east-1:123456789012:function:trial",
                }
                self._reply(200, json.dumps(event).encode(), headers)

        def do_POST(self) -> None:
            answer = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self._reply(202, b"", {})
            function.answers.put(answer)

        def _reply(self, status: int, body: bytes, headers: Mapping[str, str]) -> None:
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(f"Lambda-Runtime-{name}", value)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *arguments: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, serving(server):
        function.environment["AWS_LAMBDA_RUNTIME_API"] = f"127.0.0.1:{server.server_port}"
        try:
            yield function
        finally:
            function.kill()
