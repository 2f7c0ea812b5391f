"""Implements the store that keeps objects in memory, for tests."""
