"""Groups of flags that several commands take."""

import functools
import os
from collections.abc import Callable
from typing import Any

import click

from cloudrestic import SnapshotFilter

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def filter_options(function: Callable[..., None], *, short: bool = True) -> Callable[..., None]:
    """Adds `--host`, `--tag` and `--path`, and passes them on as `filter`."""
    host = ["-H", "--host"] if short else ["--host", "--hostname"]

    @click.option(*host, multiple=True, help="Only snapshots of this host. [$RESTIC_HOST]")
    @click.option("--tag", multiple=True, metavar="A,B", help="Only snapshots with these tags.")
    @click.option("--path", multiple=True, metavar="PATH", help="Only snapshots of this path.")
    @functools.wraps(function)
    def with_filter(
        *args: Any, host: list[str], tag: list[str], path: list[str], **rest: Any
    ) -> None:
        hosts = [name for name in host or [os.environ.get("RESTIC_HOST", "")] if name]
        function(*args, filter=SnapshotFilter(hosts=tuple(hosts), tags=tag, paths=path), **rest)

    return with_filter


long_filter_options: Decorator = functools.partial(filter_options, short=False)
"""For `forget`, where `-H` is `--keep-hourly`."""


def pattern_options(verb: str, short: str, help: str) -> Decorator:
    """Adds `--verb`, `--iverb`, `--verb-file` and `--iverb-file`."""
    options = [
        ([short, f"--{verb}"], "PATTERN", f"{help}."),
        ([f"--i{verb}"], "PATTERN", "The same, ignoring case."),
        ([f"--{verb}-file"], "FILE", f"{help} a pattern in this file."),
        ([f"--i{verb}-file"], "FILE", "The same, ignoring case."),
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for names, metavar, text in reversed(options):
            function = click.option(*names, multiple=True, metavar=metavar, help=text)(function)
        return function

    return decorate


executor_option: Decorator = click.option(
    "--executor",
    metavar="WHERE",
    help="Move the data in threads (the default), dask (a local cluster) or dask://HOST:PORT.",
)
