"""Prune: deleting the data that no snapshot needs."""
