import platform
import sys

import cloudrestic
from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation

_GO_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64", "i686": "386", "armv7l": "arm"}


@invocation.command(example="version --json")
def command(cli: Invocation) -> None:
    """Print the version."""
    python = platform.python_version()
    machine = _GO_ARCHITECTURES.get(platform.machine(), platform.machine())
    if cli.console.json:
        # restic's field names, for the programs that parse them.
        cli.console.document(
            {
                "message_type": "version",
                "version": cloudrestic.__version__,
                "go_version": f"python{python}",
                "go_os": sys.platform,
                "go_arch": machine,
            }
        )
    else:
        cli.console.result(
            f"cloudrestic {cloudrestic.__version__} running with python{python}"
            f" on {sys.platform}/{machine}"
        )
