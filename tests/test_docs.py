"""The manual's examples run, and its generated pages are current."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import cloudrestic
import cloudrestic_backends
from cloudrestic.cli.main import all_commands
from infra.manual.markdown import anchor
from infra.manual.pages import generated_pages
from tests.support.trees import write

ROOT = Path(__file__).parents[1]


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def examples(page, language="python"):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL))


@pytest.mark.parametrize("page", ["README.md", "docs/guides/library.md", "docs/guides/vault.md"])
def test_the_python_examples_run(page, source):
    shutil.copytree(ROOT / "docs", source / "docs")
    exec(examples(page), {})
    assert (source / "out/docs/index.md").read_bytes() == (ROOT / "docs/index.md").read_bytes()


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


async def time_out(recipe, repo):
    with pytest.raises(TimeoutError):
        await recipe["back_up"](repo, ["large"], seconds=2)


async def cancel_twice(recipe, repo):
    task = asyncio.create_task(recipe["run_cancellable"](repo.backup, ["large"]))
    await asyncio.sleep(2)
    task.cancel()
    await asyncio.sleep(0)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def asyncio_recipe():
    blocks = re.findall(r"```python\n(.*?)```", read("docs/guides/library.md"), re.DOTALL)
    exec(next(block for block in blocks if "def run_cancellable" in block), recipe := {})
    return recipe


@pytest.mark.parametrize("stop", [time_out, cancel_twice])
def test_the_asyncio_recipe_stops_the_backup_and_waits_for_it(stop, source):
    recipe = asyncio_recipe()
    (source / "large").write_bytes(os.urandom(40 << 20))
    slow = cloudrestic.Transport(upload_limit=256 << 10)
    settings = cloudrestic.Settings(pack_size=4 << 20, transport=slow)

    def stored():
        return {path: path.stat().st_size for path in Path("repo").rglob("*") if path.is_file()}

    async def run(repo):
        before = repo.traffic.bytes_sent
        await stop(recipe, repo)
        # Look now, because `asyncio.run` waits for its threads before it returns.
        assert repo.traffic.bytes_sent > before, "the backup never started"
        return stored(), {t for t in threading.enumerate() if not t.name.startswith("asyncio")}

    with cloudrestic.init("repo", password="choose-one", settings=settings) as repo:
        threads_before = set(threading.enumerate())
        files, threads = asyncio.run(run(repo))
        assert not [path for path in files if path.parent.name in ("locks", "snapshots")]
        assert threads <= threads_before
        time.sleep(1)
        assert stored() == files


def test_the_asyncio_recipe_times_out_even_if_the_call_fails_while_it_stops():
    def call(*, cancel):
        cancel.wait()
        raise cloudrestic.StorageError("the store is gone")

    async def run():
        async with asyncio.timeout(0.1):
            await asyncio_recipe()["run_cancellable"](call)

    with pytest.raises(TimeoutError):
        asyncio.run(run())


def markdown_files():
    folders = ("backends", "benchmarks", "cloudrestic", "docs", "infra", "tests", ".github")
    nested = (path for folder in folders for path in (ROOT / folder).rglob("*.md"))
    return [*ROOT.glob("*.md"), *(path for path in nested if ".terraform" not in path.parts)]


def without_code_blocks(page):
    return re.sub(r"(?s)```.*?```", "", read(page))


def test_links_between_the_pages_lead_somewhere():
    checked, broken = 0, []
    for page in markdown_files():
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", without_code_blocks(page))
        for name, fragment in links:
            checked += 1
            target = page.parent / name if name else page
            if not target.exists():
                broken.append((page, name))
            elif fragment:
                titles = re.findall(r"(?m)^#+ (.*)", without_code_blocks(target))
                if [anchor(title) for title in titles].count(fragment) != 1:
                    broken.append((page, f"{name}#{fragment}"))
    assert checked and not broken


def test_the_readme_and_the_index_list_every_page():
    for page in (ROOT / "docs").glob("*/*.md"):
        name = page.relative_to(ROOT / "docs")
        assert f"]({name})" in read("docs/index.md")
        assert f"](docs/{name})" in read("README.md")


def test_no_page_installs_the_project_from_a_package_index():
    for page in markdown_files():
        assert not re.search(r"pip install [\"']?cloudrestic|cloudrestic\[", read(page)), page


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in generated_pages().items() if read(path) != text]
    assert not stale, "run `make docs`, and commit the pages"


def test_the_references_cover_every_public_name_and_command():
    for package, page in ((cloudrestic, "api.md"), (cloudrestic_backends, "backends-api.md")):
        titles = re.findall(r"(?m)^### (.*)", read(f"docs/reference/{page}"))
        assert set(titles) == set(package.__all__) - {"__version__"}
    titles = re.findall(r"(?m)^###? (.*)", read("docs/reference/commands.md"))
    assert set(titles) - {"Global flags"} == set(all_commands()) - {""}


def test_the_example_of_a_store_passes_the_conformance_suite(source):
    (source / "test_example.py").write_text(examples("backends/README.md"))
    subprocess.run([sys.executable, "-m", "pytest", "-q"], check=True)
