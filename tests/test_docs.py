import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cloudrestic
from tests.support.trees import write

ROOT = Path(__file__).parents[1]


def examples(page, language="python"):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


@pytest.mark.parametrize("page", ["README.md", "docs/guides/library.md", "docs/guides/vault.md"])
def test_the_python_examples_run(page, source):
    shutil.copytree(ROOT / "docs", source / "docs")
    exec(examples(page), {})
    assert (source / "out/docs/guides/library.md").read_bytes() == (
        ROOT / "docs/guides/library.md"
    ).read_bytes()


def test_the_example_of_reading_through_fsspec_runs(source):
    write(source, {"data/sales.csv": "item,count\npen,2\nink,5\n"})
    with cloudrestic.init("my-repo", password="choose-one") as repo:
        repo.backup("data")
    exec(examples("docs/guides/reading.md"), names := {})
    assert names["sales"]["count"].sum() == 7


def test_the_example_of_a_profile_works(repo, cli, source, monkeypatch):
    monkeypatch.setenv("HOME", str(source))
    files = {"projects/kept": "", "projects/a.tmp": "", "home.password": "overruled"}
    write(source, {**files, "p.toml": examples("docs/guides/automation.md", "toml")})
    for command in ("backup", "forget"):
        cli("-P", "home", "--profile-file", "p.toml", command)
    assert [node.name for _, node in repo.ls("latest") if node.type == "file"] == [b"kept"]
    assert 'exit_code{command="forget",profile="home"} 0' in (source / "home.prom").read_text()


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "backends/README.md", *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            titles = re.findall(r"^#+ (.*)", (page.parent / name).read_text(), re.MULTILINE)
            assert not anchor or anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_example_of_a_store_passes_the_conformance_suite(source):
    (source / "test_example.py").write_text(examples("backends/README.md"))
    subprocess.run([sys.executable, "-m", "pytest", "-q"], check=True)
