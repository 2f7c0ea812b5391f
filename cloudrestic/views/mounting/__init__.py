"""Mounts snapshots as a FUSE file system."""
