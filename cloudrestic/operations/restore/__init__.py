"""Restore: a snapshot's tree, fetched pack by pack and written to a target."""
