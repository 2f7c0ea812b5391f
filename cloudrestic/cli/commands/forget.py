import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import click

from cloudrestic import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
    PruneOptions,
)
from cloudrestic.cli import invocation
from cloudrestic.cli.commands.prune import tuning_options
from cloudrestic.cli.console import Console
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.parsing import as_group_by
from cloudrestic.cli.reporting import snapshot_json, without_zeros
from cloudrestic.cli.shared_options import long_filter_options
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.format.ids import short
from cloudrestic.format.strings import shown
from cloudrestic.operations.forget.options import PERIODS, Count
from cloudrestic.operations.prune.options import check_fit
from cloudrestic.operations.snapshots import GroupKey, describe_group
from cloudrestic.runtime.text import plural


def _as_count(ctx: click.Context, param: click.Parameter, text: str) -> Count:
    if text == "unlimited":
        return "unlimited"
    if not re.fullmatch(r"\+?[0-9]{1,18}", text):
        raise click.BadParameter(
            f"{text!r} is neither a number of snapshots nor unlimited", ctx, param
        )
    return int(text)


def _rule_options(function: Callable[..., None]) -> Callable[..., None]:
    count: dict[str, Any] = {
        "metavar": "N",
        "default": "0",
        "callback": _as_count,
    }
    span: dict[str, Any] = {"metavar": "SPAN", "default": ""}
    units = dict(zip(PERIODS, ("hour", "day", "week", "month", "year"), strict=True))
    options = [
        click.option("-l", "--keep-last", help="Keep the last N; N may be unlimited.", **count),
        *(
            click.option(
                f"-{letter}", f"--keep-{period}", help=f"Keep one a {unit}, N times.", **count
            )
            for letter, (period, unit) in zip("Hdwmy", units.items(), strict=True)
        ),
        click.option("--keep-within", help="Keep all within 1y5m7d2h of the latest.", **span),
        *(
            click.option(f"--keep-within-{period}", help=f"Keep one a {unit} within it.", **span)
            for period, unit in units.items()
        ),
        click.option("--keep-tag", multiple=True, metavar="A,B", help="Keep all with these tags."),
    ]
    for option in reversed(options):
        function = option(function)
    return function


@invocation.command(example="-r s3://bucket/prefix forget --keep-daily 7 --keep-monthly 12 --prune")
@click.argument("snapshots", nargs=-1)
@_rule_options
@click.option(
    "--unsafe-allow-remove-all", is_flag=True, help="With no rule, remove all that pass the filter."
)
@long_filter_options
@click.option("-c", "--compact", is_flag=True, help="Leave out the paths and the reasons.")
@click.option(
    "-g", "--group-by", default="host,paths", callback=as_group_by, help="Of host,paths,tags."
)
@click.option("-n", "--dry-run", is_flag=True, help="Only show what would be removed.")
@click.option("--prune", is_flag=True, help="Then prune, if any snapshot was removed.")
@tuning_options
def command(
    cli: Invocation, compact: bool, prune: bool, tuning: PruneOptions, **flags: Any
) -> None:
    """Remove the snapshots that are named, or that no rule keeps.

    The rules apply to each group of snapshots on its own. Their data stays until a prune.
    """
    options = ForgetOptions(**flags)
    with cli.open() as repo:
        if prune:  # Now, so that a bad flag does not leave the job half done.
            check_fit(tuning, repo.id, repo.version, cli.settings())
        try:
            result = repo.forget(options)
        except ForgetIncompleteError as error:
            _show(cli.console, error.result, options, compact)
            raise
        _show(cli.console, result, options, compact)
        cli.facts["snapshots_removed"] = len(result.removed)
        if prune and result.removed:
            forgotten = result.removed if options.dry_run else ()
            tuning = dataclasses.replace(tuning, dry_run=options.dry_run, as_if_forgotten=forgotten)
            cli.note(repo.prune(tuning))


def _show(console: Console, result: ForgetResult, options: ForgetOptions, compact: bool) -> None:
    console.close()
    if console.json and result.groups:
        console.document([_group_json(group) for group in result.groups])
    for group in result.groups:
        for line in _group_lines(group, compact):
            console.info(line)
    ids = "".join(f" {short(id)}" for id in result.removed)
    verb = "would remove" if options.dry_run else "removed"
    console.info(f"{verb} {plural(len(result.removed), 'snapshot')}{ids and ':' + ids}")
    console.flush()


def _group_lines(group: ForgetGroup, compact: bool) -> Iterator[str]:
    parts = [describe_group(GroupKey(group.host, group.paths, group.tags))]
    if key := ", ".join(filter(None, [*parts, group.label and f"label [{shown(group.label)}]"])):
        yield f"snapshots for ({key}):"
    for verb, snapshots, reasons in (
        ("keep", group.keep, group.reasons),
        ("remove", group.remove, None),
    ):
        if snapshots:
            yield f"{verb} {plural(len(snapshots), 'snapshot')}:"
            yield from snapshot_table(snapshots[::-1], compact, reasons)
            yield ""


def _group_json(group: ForgetGroup) -> object:
    keep = [snapshot_json(s) for s in group.keep]
    return {
        "tags": group.tags or None,
        "host": group.host or "",
        "paths": group.paths or None,
        **without_zeros({"label": group.label}),
        "keep": keep or None,
        "remove": [snapshot_json(s) for s in group.remove] or None,
        "reasons": [{"snapshot": s, "matches": group.reasons[str(s["id"])]} for s in keep] or None,
    }
