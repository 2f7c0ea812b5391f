"""Reads local files for a backup, and writes them for a restore."""
