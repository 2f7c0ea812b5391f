"""Runs the real code on a simulated store, clock and scheduler. See docs/internals/locking.md."""
