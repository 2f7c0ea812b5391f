"""The `doctor` command, which tests whether a location works for backups."""

from functools import partial

import cloudrestic
from cloudrestic.cli import decorators
from cloudrestic.cli.findings import fail_if_any_failed, show_finding
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter


@decorators.command(example="-r s3://bucket/prefix doctor")
def command(cli: Invocation) -> None:
    """Test whether a location works for backups, and suggest settings.

    This needs no password and no repository. It writes a few small files and removes them.
    """
    findings = cloudrestic.doctor(
        cli.credentials.url(),
        on_finding=partial(show_finding, cli.console),
        progress=Reporter(cli.console),
        **cli.store_arguments(),
    )
    fail_if_any_failed(findings, "the location is not suitable for backups")
