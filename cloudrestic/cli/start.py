"""The entry point of the command. It does what should come before the rest is loaded."""

import gc
import sys
from typing import NoReturn

from cloudrestic.cli.early_key import begin_likely_key


def run() -> NoReturn:
    gc.set_threshold(50_000, 20, 100)  # We make millions of objects, but hardly any cycles.
    try:
        begin_likely_key(sys.argv[1:])
        from cloudrestic.cli import main

        main.run()
    except KeyboardInterrupt:  # It came before the command line could handle it.
        sys.stderr.write("error: interrupted\n")
        sys.exit(130)
