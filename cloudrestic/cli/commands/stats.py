import dataclasses
from typing import Any

import click

from cloudrestic import InputError, StatsOptions
from cloudrestic.cli import invocation, unsupported
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.shared_options import filter_options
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


@invocation.command(example="-r s3://bucket/prefix stats --mode raw-data")
@click.argument("snapshots", nargs=-1)
@click.option(
    "--mode",
    default="restore-size",
    metavar="MODE",
    help="See above.",
)
@filter_options
def command(cli: Invocation, **flags: Any) -> None:
    """Count what the snapshots hold.

    restore-size, the default, is what restoring them would write. files-by-contents counts equal
    files once, and blobs-per-file equal blobs of one path too. raw-data is what the store holds.
    """
    if flags["mode"] == "debug":
        raise InputError("cloudrestic has no --mode debug", unsupported.COMMANDS["debug"])
    console, options = cli.console, StatsOptions(**flags)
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
