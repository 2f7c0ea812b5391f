"""The `selftest` command, which proves on a real location what the tests prove on emulators."""

from cloudrestic import Finding
from cloudrestic.cli import decorators
from cloudrestic.cli.findings import fail_if_any_failed, show_finding
from cloudrestic.cli.invocation import Invocation


@decorators.command(example="-r s3://bucket/prefix selftest")
def command(cli: Invocation) -> None:
    """Run the conformance suite and a full cycle of backups and restores on a location.

    It works only below a new prefix, cloudrestic-selftest-*, which it empties at the end. It needs
    no password, writes about 100 MiB in 1,200 files, and prints a report that has no secrets.
    """
    from cloudrestic.selftest.run import selftest

    findings: list[Finding] = []

    def report(finding: Finding) -> None:
        findings.append(finding)
        show_finding(cli.console, finding)

    selftest(cli.credentials.url(), report=report, **cli.store_arguments())
    fail_if_any_failed(findings, "the location did not pass the self-test")
