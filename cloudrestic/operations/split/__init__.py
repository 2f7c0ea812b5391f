"""Spreads the backup or the restore of a bucket over many machines: plan, work, join."""
