"""Builds the folders of a mount that lead to the snapshots, from path and time templates."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta, timezone

from cloudrestic.format.node import is_safe_name
from cloudrestic.format.snapshot import Snapshot
from cloudrestic.format.times import DAY
from cloudrestic.runtime.text import as_bytes

PATH_TEMPLATES = ("ids/%i", "snapshots/%T", "hosts/%h/%T", "tags/%t/%T")
TIME_TEMPLATE = "2006-01-02T15:04:05Z07:00"

Folder = dict[bytes, "Folder | Snapshot | bytes"]
"""A folder's entries by name. A `bytes` value is the target of a symlink."""

_STRFTIME = {
    "January": "%B",
    "Jan": "%b",
    "Monday": "%A",
    "Mon": "%a",
    "MST": "%Z",
    "PM": "%p",
    "2006": "%Y",
    "002": "%j",
    "01": "%m",
    "02": "%d",
    "_2": "%e",
    "15": "%H",
    "03": "%I",
    "04": "%M",
    "05": "%S",
    "06": "%y",
    "1": "%-m",
    "2": "%-d",
    "3": "%-I",
    "4": "%-M",
    "5": "%-S",
}
_GO_PART = re.compile("|".join([r"[Z-]07(?::?00)?", r"[.,]0+(?!\d)", *_STRFTIME]))


def arrange(snapshots: Iterable[Snapshot], templates: Sequence[str], time_template: str) -> Folder:
    """Build the folders for snapshots that are given oldest first.

    If a template ends in the time, a symlink `latest` points to the newest snapshot.
    """
    root: Folder = {}
    for template in templates:
        _folder(root, _names(template.partition("%")[0].rpartition("/")[0]))
    for snapshot, template in itertools.product(snapshots, templates):
        when = go_time(snapshot, time_template)
        for path in _paths(template, snapshot, when):
            *parents, last = _names(path) or [as_bytes(snapshot.short_id)]
            if (folder := _folder(root, parents)) is None:
                continue
            numbered = (last + b"-%d" % n if n else last for n in itertools.count())
            folder[name := next(name for name in numbered if name not in folder)] = snapshot
            start = len(parents) + 1 - len(_names(when))
            above = _folder(root, parents[:start]) if template.endswith("%T") and when else None
            if above is not None and isinstance(above.get(b"latest", b""), bytes):
                above[b"latest"] = b"/".join([*parents[start:], name])
    return root


def go_time(snapshot: Snapshot, layout: str) -> str:
    """Format a snapshot's time in its own zone, with a Go time layout.

    A layout shows how the time 2006-01-02 15:04:05 -0700 would be written.
    """
    offset = snapshot.utc_offset if abs(snapshot.utc_offset) < DAY else 0
    moment = snapshot.time
    if 1 < moment.year < 9999:
        moment = moment.astimezone(timezone(timedelta(seconds=offset)))

    def part(match: re.Match[str]) -> str:
        if (text := match[0]) in _STRFTIME:
            return moment.strftime(_STRFTIME[text])
        if text[0] in ".,":
            return f"{text[0]}{snapshot.time_ns % 10**9:09d}"[: len(text)]
        zone = moment.strftime("%z")
        zone = f"{zone[:3]}:{zone[3:5]}" if ":" in text else zone[: len(text)]
        return "Z" if text[0] == "Z" and not offset else zone

    return _GO_PART.sub(part, layout)


def _paths(template: str, snapshot: Snapshot, when: str) -> Iterator[str]:
    for tag in dict.fromkeys(snapshot.tags) if "%t" in template else [""]:
        values = {"h": snapshot.hostname, "u": snapshot.username, "t": tag}
        values = {verb: _as_name(text) for verb, text in values.items()}
        values |= {"i": snapshot.short_id, "I": snapshot.id, "T": when}
        yield re.sub("%(.)", lambda match: values.get(match[1], match[1]), template)  # noqa: B023


def _as_name(text: str) -> str:
    """Turn a host, user or tag into a single valid file name."""
    return re.sub("[/\0]", "_", text) if text.strip(".") else "_" * max(len(text), 1)


def _names(path: str) -> list[bytes]:
    return [name[:255] for name in as_bytes(path).split(b"/") if is_safe_name(name)]


def _folder(root: Folder, names: Sequence[bytes]) -> Folder | None:
    """Find or create a nested folder. Return None if a snapshot or a symlink is in the way."""
    for name in names:
        if not isinstance(below := root.setdefault(name, {}), dict):
            return None
        root = below
    return root
