"""Repair: making a damaged repository consistent again, with all that can be saved."""
