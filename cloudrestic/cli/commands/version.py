"""The `version` command, which prints the version."""

import platform
import sys

import cloudrestic
from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.restic_phrases import poses_as_restic

_GO_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64", "i686": "386", "armv7l": "arm"}
_RESTIC_VERSION = "0.19.1"
"""The restic version whose flags we accept. Wrappers leave out flags that a version lacks."""


@decorators.command(example="version --json")
def command(cli: Invocation) -> None:
    """Print the version."""
    python = platform.python_version()
    machine = _GO_ARCHITECTURES.get(platform.machine(), platform.machine())
    is_restic = poses_as_restic()
    if cli.console.json:
        # restic's field names, for the programs that parse them.
        cli.console.document(
            {
                "message_type": "version",
                "version": _RESTIC_VERSION if is_restic else cloudrestic.__version__,
                "go_version": f"python{python}",
                "go_os": sys.platform,
                "go_arch": machine,
                **({"cloudrestic_version": cloudrestic.__version__} if is_restic else {}),
            }
        )
    elif is_restic:
        cli.console.result(
            f"restic {_RESTIC_VERSION} compiled with python{python} on {sys.platform}/{machine}"
            f" (provided by cloudrestic, version {cloudrestic.__version__})"
        )
    else:
        cli.console.result(
            f"cloudrestic {cloudrestic.__version__} running with python{python}"
            f" on {sys.platform}/{machine}"
        )
