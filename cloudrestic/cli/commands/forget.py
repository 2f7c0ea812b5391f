"""The `forget` command, which removes snapshots by name or by a retention policy."""

import dataclasses
from collections.abc import Iterator

import click

from cloudrestic import (
    ForgetGroup,
    ForgetIncompleteError,
    ForgetOptions,
    ForgetResult,
    PruneOptions,
)
from cloudrestic.cli import decorators
from cloudrestic.cli.commands.prune import repack_small_flag
from cloudrestic.cli.console import Console
from cloudrestic.cli.decorators import takes
from cloudrestic.cli.flags import FlagSet
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import without_zeros
from cloudrestic.cli.tables import snapshot_table
from cloudrestic.format.ids import short
from cloudrestic.format.strings import shown
from cloudrestic.operations.prune.options import check_fit
from cloudrestic.operations.snapshots import GroupKey, describe_group
from cloudrestic.runtime.text import plural

_FLAGS = FlagSet(ForgetOptions, respelled={"hosts": "--host --hostname"})  # -H is --keep-hourly.
_PRUNE_FLAGS = FlagSet(PruneOptions, without=("dry_run", "unsafe_recover_no_free_space"))


@decorators.command(example="-r s3://bucket/prefix forget --keep-daily 7 --keep-monthly 12 --prune")
@takes("options", _FLAGS)
@click.option("-c", "--compact", is_flag=True, help="Do not show the paths and the reasons.")
@click.option("--prune", is_flag=True, help="Prune afterwards, if any snapshot was removed.")
@takes("tuning", _PRUNE_FLAGS)
@repack_small_flag
def command(
    cli: Invocation, options: ForgetOptions, compact: bool, prune: bool, tuning: PruneOptions
) -> None:
    """Remove the snapshots that are named, or that no rule keeps.

    The rules apply to each group of snapshots separately. The data of removed snapshots stays in
    the repository until a prune.
    """
    with cli.open() as repo:
        if prune:  # Check first, so that a bad flag does not leave the job half done.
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
            cli.record(repo.prune(tuning))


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
            yield f"{verb} {len(snapshots)} snapshots:"  # Scripts expect the plural, even for 1.
            yield from snapshot_table(snapshots[::-1], compact, reasons)
            yield ""


def _group_json(group: ForgetGroup) -> object:
    keep = [s.as_dict() for s in group.keep]
    return {
        "tags": group.tags or None,
        "host": group.host or "",
        "paths": group.paths or None,
        **without_zeros({"label": group.label}),
        "keep": keep or None,
        "remove": [s.as_dict() for s in group.remove] or None,
        "reasons": [{"snapshot": s, "matches": group.reasons[str(s["id"])]} for s in keep] or None,
    }
