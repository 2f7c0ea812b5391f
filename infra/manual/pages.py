"""Lists the generated pages. They are committed, so that a plain checkout has them too."""

from pathlib import Path

import cloudrestic
import cloudrestic_backends
from infra.manual.api import api_reference
from infra.manual.commands import command_reference

_REFERENCE = Path(__file__).parents[2] / "docs/reference"
_NOTICE = "<!-- `make docs` generates this page from the code. Do not edit it. -->"

_COMMANDS = """\
# Command reference

This page has the `--help` text of every command. [Command-line basics](command-line.md) explains
passwords, exit codes and the cache."""

_API = """\
# API reference

This page describes every name in `cloudrestic.__all__`. The [library guide](../guides/library.md)
has examples. The storage package has [its own reference](backends-api.md)."""

_BACKENDS = """\
# Storage API reference

This page describes every name in `cloudrestic_backends.__all__`. You need this package only to use
a store directly or to add one. `backends/README.md` in the checkout has an example."""


def generated_pages() -> dict[Path, str]:
    """Return the text that each generated page must have."""
    pages = {
        "commands.md": [_COMMANDS, *command_reference()],
        "api.md": [_API, *api_reference(cloudrestic)],
        "backends-api.md": [_BACKENDS, *api_reference(cloudrestic_backends)],
    }
    return {
        _REFERENCE / name: "\n\n".join(filter(None, [*blocks, _NOTICE])) + "\n"
        for name, blocks in pages.items()
    }
