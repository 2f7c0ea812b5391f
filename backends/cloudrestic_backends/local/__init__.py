"""Implements the store for a folder on this machine."""
