"""Runs the self-test, and reports each of its steps as a finding."""

import tempfile
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import cloudrestic
from cloudrestic import Error, Finding, InputError, Settings
from cloudrestic.selftest.cycle import Cycle, WrongResultError
from cloudrestic.selftest.scratch import Scratch
from cloudrestic_backends import DeniedError, Store, StoreError
from cloudrestic_backends.testing._checks import each_check
from cloudrestic_backends.wrappers.reliable import ReliableStore

_UNFIT_HINT = "do not trust this location yet; send this report with a description of the service"


def selftest(
    url: str, options: Mapping[str, str], settings: Settings, report: Callable[[Finding], object]
) -> None:
    """Test a location below a scratch prefix, pass each finding to `report`, and clean up."""
    if not __debug__:
        raise InputError(
            "with -O, Python skips the checks of the self-test", "unset PYTHONOPTIMIZE"
        )
    scratch = Scratch(url, options, replace(settings, cache=False))
    report(Finding("scratch", "ok", f"cloudrestic {cloudrestic.__version__} in {scratch.shown}"))
    try:
        with ExitStack() as cleanup:
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="cloudrestic-"))
            for finding in _findings(scratch, Cycle(scratch, Path(folder), cleanup)):
                report(finding)
    finally:
        if failure := scratch.clean_up():
            report(Finding("clean-up", "failed", failure, f"delete {scratch.shown} yourself"))
        else:
            report(Finding("clean-up", "ok", "removed all files of the test"))


def _findings(scratch: Scratch, cycle: Cycle) -> Iterator[Finding]:
    """Run the steps. Stop where one fails that the later ones depend on."""
    findings = cloudrestic.doctor(
        scratch.location("doctor"), options=scratch.options, settings=scratch.settings
    )
    if all(finding.verdict != "failed" for finding in findings):
        findings.append(_attempt("may clean up", partial(_delete_nothing, scratch)))
    yield from findings
    if any(finding.verdict == "failed" for finding in findings):
        return
    for number, (summary, check) in enumerate(each_check()):
        step = partial(_conforms, scratch, f"check{number}", summary, check)
        yield _attempt("conformance", step, f"{summary}: ")
    for topic, step_of_cycle in cycle.steps():
        yield (finding := _attempt(topic, step_of_cycle))
        if finding.verdict == "failed":
            return


def _delete_nothing(scratch: Scratch) -> str:
    """Fail on an append-only server, before anything is written that could not be removed."""
    with ReliableStore(scratch.store("empty")) as store:
        try:
            store.delete([f"data/00/{'0' * 64}"])
        except DeniedError as error:
            error.hint = "run the self-test with credentials that may delete; backups need none"
            raise
    return "packs may be deleted"


def _conforms(scratch: Scratch, name: str, summary: str, check: Callable[[Store], None]) -> str:
    with scratch.store(name) as store:
        check(store)
    return summary


def _attempt(topic: str, step: Callable[[], str], context: str = "") -> Finding:
    try:
        return Finding(topic, "ok", step())
    except (Error, StoreError) as error:
        problems = getattr(getattr(error, "result", None), "problems", ())
        message = "; ".join([str(error), *(problem.message for problem in problems[:3])])
        return Finding(topic, "failed", context + message, error.hint or _UNFIT_HINT)
    except (AssertionError, WrongResultError) as error:
        line = traceback.extract_tb(error.__traceback__)[-1].line
        return Finding(topic, "failed", context + (str(error) or f"`{line}` failed"), _UNFIT_HINT)
