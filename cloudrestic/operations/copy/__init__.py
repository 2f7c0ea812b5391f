"""Copies snapshots to another repository, which has its own key."""
