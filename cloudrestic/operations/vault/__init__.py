"""Implements backup, restore, check, browsing and import for vaults."""
