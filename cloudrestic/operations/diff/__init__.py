"""Compares a snapshot with another one, or with a live bucket."""
