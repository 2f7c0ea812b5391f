"""Prints the findings of `doctor` and `selftest`."""

import dataclasses
from collections.abc import Sequence

from cloudrestic import Finding, StorageError
from cloudrestic.cli.console import Console
from cloudrestic.runtime.text import plural


def show_finding(console: Console, finding: Finding) -> None:
    if console.json:
        console.document({"message_type": "finding", **dataclasses.asdict(finding)})
    elif console.verbosity >= 0 or finding.verdict != "ok":
        console.result(f"{finding.verdict:8}{finding.topic:19}{finding.message}")
        if finding.advice:
            console.result(f"{'':27}-> {finding.advice}")
    console.flush()


def fail_if_any_failed(findings: Sequence[Finding], conclusion: str) -> None:
    if failed := [finding for finding in findings if finding.verdict == "failed"]:
        raise StorageError(
            f"{conclusion}: {plural(len(failed), 'check')} failed",
            failed[0].advice,
        )
