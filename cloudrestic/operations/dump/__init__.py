"""Writes a file of a snapshot, or a directory as an archive, to a stream."""
