"""Draws the progress bar, which is one line at the bottom of a terminal."""

import sys

from rich.console import Console
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from cloudrestic import Progress
from cloudrestic.cli import units

_ERASE_LINE = "\r\x1b[2K"
_LEAST_BAR, _MOST_BAR = 8, 30


class Bar:
    """A progress bar. It does not hide the cursor, so a killed process leaves a usable terminal."""

    def __init__(self) -> None:
        self._console = Console()
        self._is_drawn = False

    def update(self, progress: Progress) -> None:
        width = self._console.width - 1
        elapsed = f"[{units.duration(progress.seconds_elapsed)}]"
        parts = units.status_parts(progress)
        while len(parts) > 1 and len(elapsed + "  ".join(parts)) + _LEAST_BAR + 2 > width:
            parts.pop()
        text = "  ".join(parts)
        room = min(max(width - len(elapsed + text) - 2, 1), _MOST_BAR)
        share = units.share_done(progress)
        line = Table.grid(padding=(0, 1))
        line.add_row(
            Text(elapsed, no_wrap=True),
            ProgressBar(None if share is None else 1, share or 0, room),
            Text(text, no_wrap=True),
        )
        with self._console.capture() as captured:
            self._console.print(line, width=width)
        self._draw(captured.get().partition("\n")[0])

    def clear(self) -> None:
        if self._is_drawn:
            self._draw("")

    def _draw(self, line: str) -> None:
        sys.stdout.write(_ERASE_LINE + line)
        sys.stdout.flush()
        self._is_drawn = bool(line)
