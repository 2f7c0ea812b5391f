"""Migrate: a repository to a newer form of the format, in place."""
