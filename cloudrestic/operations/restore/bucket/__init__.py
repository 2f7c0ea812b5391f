"""Restores a snapshot to a bucket."""
