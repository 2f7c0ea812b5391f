"""Walks and rewrites a snapshot's trees, and reads the content of its files."""
