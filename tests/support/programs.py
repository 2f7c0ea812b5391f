"""Where the tests and the benchmarks find other programs."""

import os
import shutil
import sys
from pathlib import Path


def find_program(name: str) -> str | None:
    """Find a program. The virtual environment comes first, as it has the pinned versions."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    return shutil.which(name, path=places)
