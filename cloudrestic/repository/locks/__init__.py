"""Locks that hold on stores that lag. docs/locking.md gives the protocol and its reasons."""
