"""Mirrors a repository to another store, byte for byte."""
