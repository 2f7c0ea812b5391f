"""Formats text tables, such as the list of snapshots."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from cloudrestic import Snapshot
from cloudrestic.cli import units
from cloudrestic.format.strings import shown
from cloudrestic.runtime.text import byte_size

Cell = Sequence[str]
"""The lines of text in one cell."""


def table(columns: Mapping[str, Sequence[Cell]]) -> Iterator[str]:
    widths = [max(map(len, itertools.chain([title], *cells))) for title, cells in columns.items()]

    def line(texts: Sequence[str]) -> str:
        return "  ".join(map(str.ljust, texts, widths)).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    yield from (line(list(columns)), rule)
    for row in zip(*columns.values(), strict=True):
        yield from map(line, itertools.zip_longest(*row, fillvalue=""))
    yield rule


def snapshot_table(
    snapshots: Sequence[Snapshot], compact: bool, reasons: Mapping[str, Cell] | None = None
) -> Iterator[str]:
    columns: dict[str, list[Cell]] = {
        "ID": [[s.short_id] for s in snapshots],
        "Time": [[units.local_time(s.time_ns)] for s in snapshots],
        "Host": [[shown(s.hostname)] for s in snapshots],
        "Tags": [list(map(shown, s.tags)) for s in snapshots],
    }
    if not compact:
        columns["Tags"] = [[",".join(tags)] for tags in columns["Tags"]]
        if reasons:
            columns["Reasons"] = [reasons[s.id] for s in snapshots]
        columns["Paths"] = [list(map(shown, s.paths)) for s in snapshots]
    if any(s.summary for s in snapshots):
        columns["Size"] = [
            [byte_size(s.summary.total_bytes_processed)] if s.summary else [] for s in snapshots
        ]
    if any(counts := [s.unread_count for s in snapshots]):
        columns["State"] = [[f"incomplete: {count} unread"] if count else [] for count in counts]
    yield from table(columns)
    yield f"{len(snapshots)} snapshots"
