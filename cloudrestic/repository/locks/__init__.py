"""Locks a repository, even in a store that lags. The protocol is in docs/internals/locking.md."""
