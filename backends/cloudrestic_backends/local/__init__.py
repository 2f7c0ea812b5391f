"""The store for a folder on this machine."""
