"""Which tests may skip on a developer's machine, in CI, and in CI without the shared fixtures."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.trees import write

pytestmark = pytest.mark.slow

FILES = {
    "test_single.py": """
import pytest
from tests.support.repositories import require_shared_fixtures

def test_fixture(tmp_path):
    require_shared_fixtures(tmp_path / "missing")

def test_tool():
    pytest.skip("restic is not installed")
""",
    "test_module.py": "import pytest\npytest.importorskip('not_installed')\n",
}
WITHOUT_SHARED = {"CI": "true", "CI_WITHOUT_SHARED_FIXTURES": "true"}


@pytest.mark.parametrize(
    ("variables", "failed"),
    [
        ({}, set()),
        ({"CI": "true"}, {"test_fixture", "test_tool", "test_module.py"}),
        (WITHOUT_SHARED, {"test_tool", "test_module.py"}),
    ],
    ids=["local", "ci", "ci-without-shared"],
)
def test_ci_refuses_every_skip_that_it_was_not_told_to_allow(
    source, monkeypatch, variables, failed
):
    write(source, FILES)
    for name in WITHOUT_SHARED:
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=":")
    options = ["-p", "tests.support.skips", "--continue-on-collection-errors", "-ra"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options], capture_output=True, text=True
    )
    assert set(re.findall(r"(?m)^(?:FAILED|ERROR) (?:\S+::)?(\S+)", done.stdout)) == failed
    assert done.stdout.count("\nSKIPPED ") == 3 - len(failed)
    assert done.returncode == bool(failed)
