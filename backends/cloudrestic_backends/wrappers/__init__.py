"""Wrappers that add retries, throttling, parallel parts or an earlier time to any store."""
