"""Wraps any store to add retries, throttling, parallel transfers or a point-in-time view."""
