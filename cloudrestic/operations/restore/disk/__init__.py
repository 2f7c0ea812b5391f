"""Restores a snapshot to a local directory."""
