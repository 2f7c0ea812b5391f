"""Runs the command line for `python -m cloudrestic`."""

from cloudrestic.cli.start import run

if __name__ == "__main__":  # The workers of a local Dask cluster import this module again.
    run()
