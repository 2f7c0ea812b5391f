"""The `stats` command, which counts the files and bytes in snapshots."""

import dataclasses
from typing import Any

from cloudrestic import StatsOptions
from cloudrestic.cli import decorators
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.invocation import Invocation
from cloudrestic.runtime.text import byte_size

_ALWAYS = ("total_size", "snapshots_count")
_LINES: dict[str, tuple[str, Any]] = {
    "snapshots_count": ("Snapshots processed", str),
    "total_blob_count": ("Total Blob Count", str),
    "total_file_count": ("Total File Count", str),
    "total_uncompressed_size": ("Total Uncompressed Size", byte_size),
    "total_size": ("Total Size", byte_size),
    "compression_progress": ("Compression Progress", "{:.2f}%".format),
    "compression_ratio": ("Compression Ratio", "{:.2f}x".format),
    "compression_space_saving": ("Compression Space Saving", "{:.2f}%".format),
}


@decorators.command(example="-r s3://bucket/prefix stats --mode raw-data")
@takes("options", StatsOptions)
def command(cli: Invocation, options: StatsOptions) -> None:
    """Count the files and bytes in the named snapshots, or in all that pass the filter."""
    console = cli.console
    with cli.open() as repo:
        counts = dataclasses.asdict(repo.stats(options))
    console.close()
    counts = {name: value for name, value in counts.items() if value or name in _ALWAYS}
    if console.json:
        console.document(counts)
        return
    console.result(f"Stats in {options.mode} mode:")
    for name, (title, form) in _LINES.items():
        if name in counts:
            console.result(f"{title:>24}:  {form(counts[name])}")
