"""The entry point of the command. It tunes the garbage collector before anything is loaded."""

import gc
from typing import NoReturn


def run() -> NoReturn:
    gc.set_threshold(50_000, 20, 100)  # We make millions of objects, but hardly any cycles.
    from cloudrestic.cli import main

    main.run()
