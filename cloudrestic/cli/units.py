"""Formats durations, times and progress for people to read."""

from cloudrestic import Progress
from cloudrestic.format.times import format_time
from cloudrestic.runtime.text import byte_size

_NOUNS = {
    "backup": "files",
    "restore": "items",
    "check": "snapshots",
    "read-data": "packs",
    "plan": "snapshots",
    "repack": "blobs",
    "delete": "files deleted",
    "repair": "items",
    "mirror": "files copied",
    "verify": "files verified",
    "copy": "blobs",
    "migrate": "files",
    "thaw": "packs",
    "protect": "files",
}


def duration(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02d}:{rest:02d}" if hours else f"{minutes}:{rest:02d}"


def local_time(ns: int) -> str:
    return format_time(ns)[:19].replace("T", " ")


def share_done(progress: Progress) -> float | None:
    """Return a share from 0 to 1, or None while there is no total."""
    if progress.bytes_total:
        return min(1.0, progress.bytes_done / progress.bytes_total)
    return min(1.0, progress.items_done / progress.items_total) if progress.items_total else None


def seconds_left(progress: Progress) -> float | None:
    share = share_done(progress)
    return progress.seconds_elapsed * (1 - share) / share if share else None


def status_parts(p: Progress) -> list[str]:
    """Return the parts of a status line, most important first: a narrow terminal drops the last."""
    share, left = share_done(p), seconds_left(p)
    sizes = byte_size(p.bytes_done) + (f" of {byte_size(p.bytes_total)}" if p.bytes_total else "")
    items = str(p.items_done) + (f" of {p.items_total}" if p.items_total else "")
    rate = p.bytes_done / max(p.seconds_elapsed, 0.001)
    parts = [
        f"{share:.1%}" if share is not None else "",
        f"{p.errors} failed" if p.errors else "",
        f"{byte_size(rate)}/s" if p.bytes_done else "",
        f"ETA {duration(left)}" if left is not None else "",
        sizes if p.bytes_done else "",
        f"{items} {_NOUNS[p.phase]}",
    ]
    return [part for part in parts if part]
