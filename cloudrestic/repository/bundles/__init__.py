"""Keeps copies of small snapshot and index files in bundles, for clients without a cache."""
