"""Requests packs from archive storage (such as Glacier), so that they can be read again."""
