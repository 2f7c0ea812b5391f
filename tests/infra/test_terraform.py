"""Checks of the Terraform module that `make test-terraform` does not make."""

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


def test_every_variable_and_local_is_used():
    values = {name for name in BODIES if name.startswith(("var.", "local.", "data."))}
    used = {r for name, body in BODIES.items() for r in re.findall(REFERENCE, body) if r != name}
    assert values - used == set()


def test_the_guide_explains_every_variable():
    guide = (ROOT / "docs/guides/deploy.md").read_text()
    variables = [name.removeprefix("var.") for name in BODIES if name.startswith("var.")]
    assert [name for name in variables if f"`{name}`" not in guide] == []
