"""Migrates a repository in place to a newer version or layout of the format."""
