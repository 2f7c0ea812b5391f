"""Restores a snapshot to a local directory or to a bucket."""
