"""The Python API. docs/library.md is its manual."""
