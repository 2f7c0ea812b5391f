"""Writes the metrics of a run to a text file for Prometheus's node exporter."""

import fcntl
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress

from cloudrestic.errors import StorageError
from cloudrestic.runtime.paths import draft_beside
from cloudrestic.runtime.text import valid_text
from cloudrestic.runtime.text_files import expect_plain_file

_SAMPLE = re.compile(r"^(cloudrestic_\w+)(\{.*\}) (\S+)$", re.MULTILINE)
_LAST_SUCCESS = "cloudrestic_last_success_timestamp_seconds"


def write_metrics(
    path: str, labels: Mapping[str, str], code: int, seconds: float, facts: Mapping[str, object]
) -> None:
    """Update the file, keeping the samples of other commands and profiles and the last success."""
    ours = "{" + ",".join(f'{name}="{_escaped(text)}"' for name, text in labels.items()) + "}"
    now = round(time.time(), 3)
    figures = {name: value for name, value in facts.items() if type(value) in (int, float)}
    figures |= {"timestamp_seconds": now, "duration_seconds": round(seconds, 3), "exit_code": code}
    new = {(f"cloudrestic_last_run_{name}", ours): str(value) for name, value in figures.items()}
    if code == 0:
        new[_LAST_SUCCESS, ours] = str(now)
    try:
        expect_plain_file(path, "metrics file")  # Otherwise root would replace even /dev/null.
        _update(path, ours, new)
    except OSError as error:
        raise StorageError(f"cannot write the metrics to {path}: {error.strerror}") from None


def _update(path: str, ours: str, new: dict[tuple[str, str], str]) -> None:
    folder = os.open(os.path.dirname(path) or ".", os.O_RDONLY | os.O_DIRECTORY)
    try:
        with suppress(OSError):
            fcntl.flock(folder, fcntl.LOCK_EX)
        old = _read(path)
        kept = {key: v for key, v in old.items() if key[1] != ours or key[0] == _LAST_SUCCESS}
        _replace(path, kept | new)
    finally:
        os.close(folder)


def _escaped(text: str) -> str:
    return valid_text(text).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def _read(path: str) -> dict[tuple[str, str], str]:
    try:
        with open(path, encoding="utf-8", errors="replace", newline="\n") as file:
            return {(name, labels): value for name, labels, value in _SAMPLE.findall(file.read())}
    except FileNotFoundError:
        return {}


def _replace(path: str, samples: Mapping[tuple[str, str], str]) -> None:
    """Replace the file atomically, because the exporter may read it at any time."""
    lines, last = [], None
    for (name, labels), value in sorted(samples.items()):
        lines += [f"# TYPE {name} gauge\n"] * (name != last) + [f"{name}{labels} {value}\n"]
        last = name
    draft = draft_beside(path, ".tmp")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            os.fchmod(file.fileno(), 0o644)
            file.writelines(lines)
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
