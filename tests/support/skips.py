"""A pytest plugin that turns skips into failures in CI, so that a missing tool cannot hide tests.

There is one exception. With `CI_WITHOUT_SHARED_FIXTURES=true`, a test may skip because the fixtures
in `../shared` are missing. They are not part of the checkout, so GitHub does not have them.
"""

import os

import pytest

from tests.support.repositories import NO_SHARED_FIXTURES


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))


def _refuse_skip(report):
    if report.skipped and os.environ.get("CI") and not _may_skip(report):
        report.outcome, report.longrepr = "failed", f"CI allows no skips: {report.longrepr}"
    return report


def _may_skip(report):
    reason = report.longrepr[-1] if isinstance(report.longrepr, tuple) else ""
    is_allowed = os.environ.get("CI_WITHOUT_SHARED_FIXTURES") == "true"
    return is_allowed and reason.startswith(f"Skipped: {NO_SHARED_FIXTURES}")
