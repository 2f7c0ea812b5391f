"""Locks a repository, even in a store that lags. docs/locking.md explains the protocol."""
