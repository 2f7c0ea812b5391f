"""The real repository code on a simulated store, clock and scheduler: see docs/locking.md."""
