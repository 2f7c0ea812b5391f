"""Forget: removing snapshots, by name or by a retention policy."""
