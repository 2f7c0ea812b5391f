"""What can be checked of the Terraform module without its provider. `make lint` parses it."""

import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
TEXT = re.sub(
    r"(?m)^ *#.*\n", "", "\n".join(path.read_text() for path in ROOT.glob("infra/gcp/*.tf"))
)
REFERENCE = r"(?<![\w.])((?:var|local|data\.google_\w+|google_\w+)\.\w+)"


def declarations():
    """`terraform fmt` makes sure that a block ends with a brace in the first column."""
    for kind, labels, body in re.findall(r"(?ms)^(\w+)([^{\n]*)\{(?:\}|(.*?)^\})", TEXT):
        name = ".".join(re.findall(r"\w+", labels))
        if kind == "locals":
            for local, value in re.findall(r"(?ms)^  (\w+) +=(.*?)(?=^  \w+ +=|\Z)", body):
                yield f"local.{local}", value
        else:
            yield {"variable": "var.", "resource": ""}.get(kind, f"{kind}.") + name, body


BODIES = dict(declarations())


def test_nothing_is_declared_twice():
    assert len(list(declarations())) == len(BODIES)


def test_every_reference_resolves():
    assert set(re.findall(REFERENCE, TEXT)) - BODIES.keys() == set()


def test_every_variable_and_local_is_used():
    values = {name for name in BODIES if name.startswith(("var.", "local.", "data."))}
    used = {r for name, body in BODIES.items() for r in re.findall(REFERENCE, body) if r != name}
    assert values - used == set()


def test_there_is_no_cycle():
    graph = {n: re.findall(REFERENCE, body) for n, body in BODIES.items() if n[:4] != "var."}
    graphlib.TopologicalSorter(graph).prepare()


def test_repeated_resources_are_indexed_and_others_are_not():
    for name, following in re.findall(REFERENCE + r"([.\[])", TEXT):
        if name.startswith("google_"):
            is_repeated = bool(re.search(r"(?m)^  (for_each|count) +=", BODIES[name]))
            assert is_repeated == (following == "["), name


def test_what_each_account_may_delete():
    def folders(name):
        return set(re.findall(r'"(.*?)"', BODIES[name]))

    temporary = {"locks/", "cloudrestic/checkpoints/", "cloudrestic/uploads/"}
    assert folders("local.backup_deletes") == temporary
    assert re.search(r"backup += local.backup_deletes\n", BODIES["local.deletes"])
    assert folders("local.deletes") == {"snapshots/", "index/", "data/"}


def test_the_guide_explains_every_variable():
    guide = (ROOT / "docs/guides/deploy.md").read_text()
    variables = [name.removeprefix("var.") for name in BODIES if name.startswith("var.")]
    assert [name for name in variables if f"`{name}`" not in guide] == []
