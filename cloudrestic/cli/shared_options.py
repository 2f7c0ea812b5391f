"""Groups of flags that several commands take."""

import functools
import os
from collections.abc import Callable
from typing import Any, get_args

import click

from cloudrestic import SnapshotFilter
from cloudrestic.cli.invocation import parse_options
from cloudrestic.cli.parsing import parse_duration, parse_retention, parsed_by
from cloudrestic.config import list_files
from cloudrestic.files.patterns import PATTERN_FLAGS
from cloudrestic_backends.lifecycle import RetentionMode, Tier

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


def gather_patterns(flags: dict[str, Any], warn: list_files.Warn) -> None:
    """Moves the patterns of the include and exclude files to the flags that take them singly."""
    for name in PATTERN_FLAGS:
        if name not in flags:
            continue
        files = flags.pop(f"{name}_file")
        flags[name] = [*flags[name], *list_files.read_patterns(files, warn)]
        if files and not flags[name] and "include" in name:
            raise click.UsageError(f"there is no pattern in --{name}-file {files[0]}")


executor_option: Decorator = click.option(
    "--executor",
    metavar="WHERE",
    help="Move the data in threads (the default), dask (a local cluster) or dask://HOST:PORT.",
)

max_duration_option: Decorator = click.option(
    "--max-duration",
    metavar="DURATION",
    callback=parsed_by(lambda text: parse_duration(text) or None),
    help="Stop within this time and exit with 75. The same command then carries on.",
)


def retention_options(function: Callable[..., None]) -> Callable[..., None]:
    mode = click.option(
        "--retention-mode",
        type=click.Choice(get_args(RetentionMode)),
        help="governance, the default, yields to a special right; compliance to nobody.",
    )
    period = click.option(
        "--retention",
        metavar="PERIOD",
        callback=parsed_by(parse_retention),
        help="Have the bucket keep each new file this long, like 30d; 0 is not at all.",
    )
    return period(mode(function))


def tier_option(name: str) -> Decorator:
    return click.option(
        name,
        type=click.Choice(get_args(Tier), case_sensitive=False),
        default="standard",
        help="How fast and dear a thaw is; standard by default.",
    )


def days_option(name: str) -> Decorator:
    return click.option(
        name, type=int, default=7, metavar="N", help="How long thawed packs stay; 7 by default."
    )


def bucket_option(role: str) -> Decorator:
    return click.option(
        f"--{role}-option",
        f"{role}_options",
        multiple=True,
        metavar="KEY=VALUE",
        callback=lambda ctx, param, pairs: parse_options(pairs),
        help=f"A store option for a bucket as the {role}, like s3.profile=other. -o is not for it.",
    )
