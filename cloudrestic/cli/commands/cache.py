"""The `cache` command, which lists or removes the local caches."""

import time

import click

import cloudrestic
from cloudrestic import InputError
from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import Cell, table
from cloudrestic.format.times import DAY
from cloudrestic.runtime.clock import SECOND
from cloudrestic.runtime.text import byte_size, plural


@decorators.command(example="cache --cleanup --max-age 7")
@click.option("--cleanup", is_flag=True, help="Remove the caches that are older than --max-age.")
@click.option(
    "--max-age",
    type=click.IntRange(0),
    default=30,
    metavar="DAYS",
    help="A cache is old if it was not used for this many days. The default is 30.",
)
@click.option("--no-size", is_flag=True, help="Do not calculate the size of each cache.")
def command(cli: Invocation, cleanup: bool, max_age: int, no_size: bool) -> None:
    """List the local caches of repositories, or remove the old ones."""
    console, settings = cli.console, cli.settings()
    if not settings.cache:
        raise InputError("the cache is switched off", "leave out --no-cache")
    if cleanup:
        removed = cloudrestic.remove_caches(max_age, cache_dir=settings.cache_dir)
        console.info(f"removed {plural(len(removed), 'old cache')}")
        return
    caches = cloudrestic.caches(cache_dir=settings.cache_dir, with_sizes=not no_size)
    if console.json:
        console.document([cache.as_dict() for cache in caches])
        return
    ages = [(time.time_ns() - cache.last_used_ns) / (DAY * SECOND) for cache in caches]
    columns: dict[str, list[Cell]] = {
        "Repo ID": [[cache.repository_id[:10]] for cache in caches],
        "Last Used": [[f"{int(age)} days ago"] for age in ages],
        "Old": [["yes"] * (age > max_age) for age in ages],
    }
    if not no_size:
        columns["Size"] = [[byte_size(cache.size or 0)] for cache in caches]
    for line in table(columns) if caches else ():
        console.result(line)
    place = f" in {caches[0].path.parent}" if caches else ""
    console.result(plural(len(caches), "cache dir") + place)
