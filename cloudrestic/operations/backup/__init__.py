"""Backup: source -> chunks -> blobs -> packs -> index -> snapshot."""
