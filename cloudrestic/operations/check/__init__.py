"""Checks that everything the snapshots need exists and is intact."""
