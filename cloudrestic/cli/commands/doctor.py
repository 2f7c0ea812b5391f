"""The `doctor` command, which tests whether a location works for backups."""

import dataclasses

import cloudrestic
from cloudrestic import Finding, StorageError
from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.reporting import Reporter
from cloudrestic.runtime.text import plural


@decorators.command(example="-r s3://bucket/prefix doctor")
def command(cli: Invocation) -> None:
    """Test whether a location works for backups, and suggest settings.

    This needs no password and no repository. It writes a few small files and removes them.
    """
    console = cli.console

    def show(finding: Finding) -> None:
        if console.json:
            console.document({"message_type": "finding", **dataclasses.asdict(finding)})
        elif console.verbosity >= 0 or finding.verdict != "ok":
            console.result(f"{finding.verdict:8}{finding.topic:19}{finding.message}")
            if finding.advice:
                console.result(f"{'':27}-> {finding.advice}")
        console.flush()

    findings = cloudrestic.doctor(
        cli.credentials.url(), on_finding=show, progress=Reporter(console), **cli.store_arguments()
    )
    if failed := [finding for finding in findings if finding.verdict == "failed"]:
        raise StorageError(
            f"the location is not suitable for backups: {plural(len(failed), 'check')} failed",
            failed[0].advice,
        )
