"""Reads and writes a repository's files by type and ID, through the cache."""
