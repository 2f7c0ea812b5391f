"""Reads and writes the index, which says in which pack each blob is."""
