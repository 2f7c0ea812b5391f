"""Removes snapshots, either by name or by a retention policy."""
