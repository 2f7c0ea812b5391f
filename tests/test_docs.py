import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_examples_run(page, source):
    shutil.copytree(ROOT / "docs", source / "docs")
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), {})
    assert (source / "out/docs/library.md").read_bytes() == (ROOT / "docs/library.md").read_bytes()


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "backends/README.md", *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            titles = re.findall(r"^#+ (.*)", (page.parent / name).read_text(), re.MULTILINE)
            assert not anchor or anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_example_of_a_store_passes_the_conformance_suite(source):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "backends/README.md").read_text(), re.DOTALL
    )
    (source / "test_example.py").write_text("\n".join(blocks))
    subprocess.run([sys.executable, "-m", "pytest", "-q"], check=True)
