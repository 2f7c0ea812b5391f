"""Reads and writes a restic repository in a store: its files, keys, locks, index and packs."""
